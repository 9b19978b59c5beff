"""Cholesky factors by SciPy's own LAPACK, called so that other threads keep running.

SciPy's Python wrappers hold the interpreter lock, which would leave kriging on one core. Its Cython interface
exports the same routines as C pointers, and ctypes releases the lock. A C-ordered lower triangle is Fortran's upper.
"""

import ctypes
import re
from types import ModuleType
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from bis.stats.arrays import Floats

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _routine(module: ModuleType, name: str, arguments: int) -> Any:
    """A routine that SciPy exports to Cython, as a function of so many pointers."""
    capsule = module.__pyx_capi__[name]
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(_address_of(capsule, _name_of(capsule)))


def integer_type(signature: bytes) -> Any:
    """The type in which to pass integers to a routine with this C signature.

    Some builds of SciPy have 64 bits, under a name that does not say so. Those also serve a routine that reads only
    32, if the low bytes come first.

    >>> ctypes.sizeof(integer_type(b"void (char *, int *)")), ctypes.sizeof(integer_type(b"void (char *, blas_int *)"))
    (4, 8)
    """
    return ctypes.c_int if re.search(rb"[( ]int \*", signature) else ctypes.c_int64


_potrf = _routine(cython_lapack, "dpotrf", 5)  # the Cholesky factor
_trtri = _routine(cython_lapack, "dtrtri", 6)  # the inverse of a triangle
_lauum = _routine(cython_lapack, "dlauum", 5)  # a triangle times its transpose
_trmm = _routine(cython_blas, "dtrmm", 11)  # a triangle times a matrix
_trsm = _routine(cython_blas, "dtrsm", 11)  # a triangle's inverse times a matrix
_Integer = integer_type(_name_of(cython_lapack.__pyx_capi__["dpotrf"]))
_ONE = ctypes.byref(ctypes.c_double(1.0))


def _integer(value: int) -> Any:
    return ctypes.byref(_Integer(value))


def _owned(array: Floats) -> Floats:
    """The array itself if LAPACK can write into it, and otherwise a copy into which it can."""
    if array.dtype == np.float64 and array.flags.c_contiguous and array.flags.writeable:
        return array
    return np.array(array, dtype=np.float64, order="C")


class Whitener:
    """The inverse W of a covariance matrix's Cholesky factor, so that W C W' = I.

    Only the lower triangle of the matrix (n, n) is read, and it is overwritten. Raises LinAlgError unless it is
    positive definite. Unless `invert`, W is not formed, and each use solves with the factor. That is quicker when W is
    applied to only a few columns.

    >>> Whitener(np.diag([4.0, 25.0])).apply(np.array([[2.0], [10.0]])).ravel()
    array([1., 2.])
    """

    def __init__(self, covariance: Floats, invert: bool = True) -> None:
        self._lower = _owned(covariance)  # the upper triangle keeps what it held
        self.size = len(covariance)
        self._is_inverted = invert
        if self._lower.shape != (self.size, self.size) or not self.size:
            raise ValueError(f"A covariance matrix is square, not {covariance.shape}.")
        size, info, address = _integer(self.size), _Integer(0), self._lower.ctypes.data
        _potrf(b"U", size, address, size, ctypes.byref(info))
        if invert and not info.value:
            _trtri(b"U", b"N", size, address, size, ctypes.byref(info))
        if info.value:
            raise np.linalg.LinAlgError("The covariance matrix is not positive definite.")

    def apply(self, columns: Floats) -> Floats:
        """W times `columns` (n, k), which is overwritten."""
        return self._multiply(columns, b"N")

    def apply_transposed(self, columns: Floats) -> Floats:
        """W' times `columns` (n, k), which is overwritten."""
        return self._multiply(columns, b"T")

    def matrix(self, last: int = 0) -> Floats:
        """W itself (n, n), or its `last` rows and columns."""
        corner = np.tril(self._lower[-last:, -last:])
        if not self._is_inverted:
            size = _integer(len(corner))
            _trtri(b"U", b"N", size, corner.ctypes.data, size, _integer(0))
        return corner

    def diagonal(self) -> Floats:
        """The diagonal (n,) of W: the reciprocal of each variable's standard deviation given the earlier ones."""
        return self._lower.diagonal() if self._is_inverted else 1 / self._lower.diagonal()

    def precision(self) -> Floats:
        """The inverse of the covariance matrix (n, n)."""
        product = np.tril(self.lower_precision())
        diagonal = product.diagonal().copy()
        product = product + product.T
        np.fill_diagonal(product, diagonal)
        return product

    def lower_precision(self) -> Floats:
        """The same, of which only the diagonal and what lies below it are filled in."""
        product, size = self._lower.copy() if self._is_inverted else self.matrix(), _integer(self.size)
        _lauum(b"U", size, product.ctypes.data, size, _integer(0))
        return product

    def _multiply(self, columns: Floats, transpose: bytes) -> Floats:
        columns = _owned(columns)
        if columns.ndim != 2 or len(columns) != self.size:
            raise ValueError(f"Expected {self.size} rows, not the shape {columns.shape}.")
        if columns.size:
            size, count = _integer(self.size), _integer(columns.shape[1])
            factor, target = self._lower.ctypes.data, columns.ctypes.data
            routine = _trmm if self._is_inverted else _trsm
            routine(b"R", b"U", transpose, b"N", count, size, _ONE, factor, size, target, count)
        return columns
