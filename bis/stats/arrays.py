"""Array types, and helpers that run numerical work on all cores with exactly the same results as on one."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
TINY = 1e-300
"""A floor under a number that may be zero, so that it can be divided by and has a logarithm."""


def single_threaded() -> Any:
    """A context in which BLAS uses one thread. Its sums, and so the last digits, depend on its thread count."""
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is found)
    from threadpoolctl import threadpool_limits

    return threadpool_limits(limits=1)


def worker_count() -> int:
    """The number of threads to use: BIS_WORKERS if it is set, and otherwise the cores that this process may use."""
    setting = os.environ.get("BIS_WORKERS", "")
    if setting.isdigit() and int(setting) > 0:
        return int(setting)
    if hasattr(os, "sched_getaffinity"):  # macOS and Windows lack it
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def parallel_map(function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
    """Like `map`, on threads. Items are drawn only a little ahead of the results, so memory stays bounded."""
    workers = worker_count()
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[Outcome]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def chunks(length: int, size: int) -> Iterator[slice]:
    """Slices of at most `size` that cover `length` items. A size of 0 counts as 1."""
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def groups(labels: NDArray[Any]) -> list[Integers]:
    """The indices of each distinct label, in the labels' sorted order.

    >>> groups(np.array([7, 3, 7]))
    [array([1]), array([0, 2])]
    """
    order = np.argsort(labels, kind="stable")
    ordered = labels[order]
    starts = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
    return list(np.split(order, starts)) if len(order) else []


def ranks_of(values: NDArray[Any]) -> Integers:
    """The place (n,) of each value in sorted order. Equal values keep their order.

    >>> ranks_of(np.array([7, 3, 7]))
    array([1, 0, 2])
    """
    return np.argsort(np.argsort(values, kind="stable"))


def as_complex(xy: Floats) -> NDArray[np.complexfloating[Any, Any]]:
    """Positions (..., 2) as x + iy, which NumPy sorts and tells apart far more quickly than rows."""
    return xy @ np.array([1, 1j])


def count_outside(values: Floats, bounds: tuple[float, float]) -> int:
    """Count the values that lie below the first bound or above the second. NaN is not counted."""
    return int(np.sum((values < bounds[0]) | (values > bounds[1])))
