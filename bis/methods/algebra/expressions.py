"""Arithmetic expressions. They are parsed into a tree of known operations, and never run as Python."""

import ast
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bis.errors import BisError, listing, suggestion
from bis.stats.arrays import Floats, Mask

Tree = float | str | tuple[Any, ...]
"""A number, the name of an input, or an operation followed by its arguments."""
_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_COMPARISONS = {ast.Gt: ">", ast.GtE: ">=", ast.Lt: "<", ast.LtE: "<="}
_FUNCTIONS = {"abs": 1, "sqrt": 1, "exp": 1, "log": 1, "log10": 1, "min": 2, "max": 2, "where": 3}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power},
    **{">": np.greater, ">=": np.greater_equal, "<": np.less, "<=": np.less_equal},
    **{"abs": np.abs, "exp": np.exp, "log": np.log, "log10": np.log10, "min": np.minimum, "max": np.maximum},
    "where": np.where,
}
COMPARISONS = tuple(_COMPARISONS.values())
_ZERO_IF_ZERO = {"*": (0, 1), "/": (0,), "**": (0,), "abs": (0,)}
"""For some operations, the arguments whose being zero makes the result zero."""
_SAME_WITHIN = 2e-7
"""Values that agree to the precision of a raster's cells compare as equal, so that 0.3 m is not more than 30 cm."""


def parsed(text: str) -> Tree:
    """The tree of an expression. Whatever is not arithmetic is refused.

    >>> parsed("a * (1 + 1) > -b")
    ('>', ('*', 'a', 2.0), ('*', -1.0, 'b'))
    """
    try:
        return _tree(ast.parse(" ".join(text.split()), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, OverflowError) as error:
        raise BisError(f"'{text}' cannot be read as arithmetic.", 'Write it as in "a * b / 10".') from error


def _tree(node: ast.expr) -> Tree:
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool) and math.isfinite(value):
            return float(value)
        case ast.Name(id=name):
            return name
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign):
            name, parts = "*", [ast.Constant(1 if isinstance(sign, ast.UAdd) else -1), node.operand]
        case ast.BinOp() if type(node.op) in _SYMBOLS:
            name, parts = _SYMBOLS[type(node.op)], [node.left, node.right]
        case ast.Compare(ops=[comparison]) if type(comparison) in _COMPARISONS:
            name, parts = _COMPARISONS[type(comparison)], [node.left, *node.comparators]
        case ast.Call(func=ast.Name(id=name), keywords=[]) if len(node.args) == _FUNCTIONS.get(name):
            name, parts = ("**", [*node.args, ast.Constant(0.5)]) if name == "sqrt" else (name, node.args)
        case _:
            raise BisError(
                f"'{ast.unparse(node)}' is not allowed in an expression.",
                "Use numbers, the names of the inputs, "
                "+ - * / ** < <= > >=, abs, sqrt, exp, log, log10, min(a, b), max(a, b) and where(test, yes, no).",
            )
    tree = (name, *map(_tree, parts))
    if names_in(tree):
        return tree
    if not math.isfinite(number := float(evaluated(tree, {}))):
        raise BisError(f"'{ast.unparse(node)}' is not a finite number.", "Correct the expression.")
    return number


def names_in(tree: Tree) -> set[str]:
    """The names of the inputs that an expression uses."""
    if isinstance(tree, tuple):
        return {name for argument in tree[1:] for name in names_in(argument)}
    return {tree} if isinstance(tree, str) else set()


def check_names(tree: Tree, inputs: Mapping[str, object]) -> None:
    """Refuse an expression that uses other inputs than those that are given."""
    if missing := sorted(names_in(tree) - inputs.keys()):
        raise BisError(
            f"The expression uses '{missing[0]}', which is not among the inputs.", suggestion(missing[0], inputs)
        )
    if unused := sorted(inputs.keys() - names_in(tree)):
        raise BisError(f"The expression does not use {listing(unused)}.", "Remove it from the inputs.")


def evaluated(tree: Tree, values: Mapping[str, Floats], are_draws: bool = False) -> Floats:
    """The expression's value, which is NaN where it has none.

    If the values (k, m) `are_draws` of m cells, a quotient or a negative power has none where its divisor may be zero.
    """
    return _evaluated(tree, values, are_draws, is_in_divisor=False)[0]


def _evaluated(tree: Tree, values: Mapping[str, Floats], are_draws: bool, is_in_divisor: bool) -> tuple[Floats, Mask]:
    """The value of a part of the expression. For a part of a divisor, also the cells in which it may be zero."""
    may_be_zero = np.asarray(False)
    if isinstance(tree, tuple):
        operation, arguments, zeros = tree[0], [], []
        for position, part in enumerate(tree[1:]):
            divides = (operation, position) in (("/", 1), ("**", 0))
            argument, zero = _evaluated(part, values, are_draws, is_in_divisor or divides)
            arguments.append(argument)
            zeros.append(zero)
        value = _applied(operation, arguments, zeros)
        # A square or an absolute value never changes sign, yet it is zero wherever its argument is.
        for position in _ZERO_IF_ZERO.get(operation, ()):
            may_be_zero = may_be_zero | zeros[position]
    else:
        value = values[tree] if isinstance(tree, str) else np.asarray(tree)
    if is_in_divisor and are_draws and value.ndim == 2:
        may_be_zero = may_be_zero | ((value.min(axis=0) <= 0) & (value.max(axis=0) >= 0))
    return value, may_be_zero


def _applied(operation: str, arguments: list[Floats], may_be_zero: list[Mask]) -> Floats:
    # The user's expression may have no value in some cells. Those are left empty, and counted in a note.
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if operation in COMPARISONS:
            left, right = arguments
            difference = np.where(np.isclose(left, right, rtol=_SAME_WITHIN, atol=0), 0, left - right)
            return np.where(np.isnan(difference), np.nan, _OPERATIONS[operation](difference, 0))
        value = np.asarray(_OPERATIONS[operation](*arguments), float)
    if operation == "where":
        return np.where(np.isnan(arguments[0]), np.nan, value)
    if operation == "/":
        return np.where(may_be_zero[1], np.nan, value)
    if operation == "**":
        return np.where(may_be_zero[0] & (arguments[1] < 0), np.nan, value)
    return value
