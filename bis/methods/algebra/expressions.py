"""Arithmetic expressions with units. They are parsed into a tree of known operations, and never run as Python."""

import ast
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bis.errors import BisError, listing, suggestion
from bis.formats import units
from bis.stats.arrays import Floats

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
_UNCHECKED = "If the formula is an empirical one, set check_units = false."


def parsed(text: str) -> Tree:
    """The tree of an expression. Whatever is not arithmetic is refused.

    >>> parsed("a * (1 + 1) > -b")
    ('>', ('*', 'a', 2.0), ('*', -1.0, 'b'))
    """
    try:
        return _tree(ast.parse(" ".join(text.split()), mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, OverflowError) as error:
        raise BisError(f"'{text}' cannot be read as arithmetic. Write it as in \"a * b / 10\".") from error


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
        case ast.Compare(ops=[one]) if type(one) in _COMPARISONS:
            name, parts = _COMPARISONS[type(one)], [node.left, *node.comparators]
        case ast.Call(func=ast.Name(id=name), keywords=[]) if len(node.args) == _FUNCTIONS.get(name):
            name, parts = ("**", [*node.args, ast.Constant(0.5)]) if name == "sqrt" else (name, node.args)
        case _:
            raise BisError(
                f"'{ast.unparse(node)}' is not allowed in an expression. Use numbers, the names of the inputs, "
                "+ - * / ** < <= > >=, abs, sqrt, exp, log, log10, min(a, b), max(a, b) and where(test, yes, no)."
            )
    tree = (name, *map(_tree, parts))
    if names_in(tree):
        return tree
    if not math.isfinite(number := float(evaluated(tree, {}))):
        raise BisError(f"'{ast.unparse(node)}' is not a finite number. Correct the expression.")
    return number


def names_in(tree: Tree) -> set[str]:
    """The names of the inputs that an expression uses."""
    if isinstance(tree, tuple):
        return {name for each in tree[1:] for name in names_in(each)}
    return {tree} if isinstance(tree, str) else set()


def check_names(tree: Tree, given: Mapping[str, object]) -> None:
    """Refuse an expression that uses other inputs than those that are given."""
    for name in sorted(names_in(tree) - given.keys()):
        raise BisError(f"The expression uses '{name}', which is not among the inputs. {suggestion(name, given)}")
    if idle := sorted(given.keys() - names_in(tree)):
        raise BisError(f"The expression does not use {listing(idle)}. Remove it from the inputs.")


def evaluated(tree: Tree, values: Mapping[str, Floats], are_draws: bool = False) -> Floats:
    """The expression's value, which is NaN where it has none.

    If the values (k, m) `are_draws` of m cells, a quotient has none where its divisor may lie on either side of zero.
    """
    if not isinstance(tree, tuple):
        return values[tree] if isinstance(tree, str) else np.asarray(tree)
    name, parts = tree[0], [evaluated(each, values, are_draws) for each in tree[1:]]
    with np.errstate(all="ignore"):
        found = np.asarray(_OPERATIONS[name](*parts), float)
    if name == "/" and are_draws and parts[1].ndim == 2:
        return np.where(parts[1].min(axis=0) * parts[1].max(axis=0) < 0, np.nan, found)
    if name == "where" or name in _COMPARISONS.values():
        return np.where(np.isnan(parts[0] if name == "where" else parts[0] - parts[1]), np.nan, found)
    return found


@dataclass(frozen=True)
class _Term:
    """A part of an expression, with the `size` of its unit and the powers of ten that it was multiplied by.

    `size` is a quantity in base units, or None for a bare number.
    """

    tree: Tree
    size: Any = None
    tens: float = 1.0
    has_number: bool = False


def with_units(tree: Tree, given: Mapping[str, str], unit: str, notes: list[str]) -> Tree:
    """The expression with the conversions that inputs in the `given` units need, and with a result in `unit`.

    People often write a conversion themselves, as the 10 in carbon * density * thickness / 10. So a power of ten that
    equals the factor that is needed is taken to be that factor, and any other is refused as ambiguous.
    """
    found, wanted = _checked(tree, {name: _size(each) for name, each in given.items()}, notes), _size(unit)
    if found.size.dimensionality == wanted.dimensionality:
        return _converted(found, wanted, f"The result was brought to {unit}", notes)
    is_layer = (found.size * _size("m")).dimensionality == wanted.dimensionality == _size("t/ha").dimensionality
    if not (is_layer and found.has_number):
        raise BisError(f"The expression is in {_named(found.size)}, which cannot be converted to {unit}. {_UNCHECKED}")
    notes.append(
        f"Warning: the inputs give a mass per volume, so the numbers in the expression must supply the thickness and "
        f'the conversion to {unit}. Nothing was converted. An input such as d = {{value = 30, unit = "cm"}} is safer.'
    )
    return found.tree


def _size(unit: str) -> Any:
    if (size := units.size_of(unit)) is None:
        raise BisError(f"The unit '{unit}' is not known, so the units cannot be checked. {_UNCHECKED}")
    return size


def _named(size: Any) -> str:
    return f"units like {size.units:~C}" if size.dimensionality else "a plain ratio"


def _converted(term: _Term, wanted: Any, what: str, notes: list[str]) -> Tree:
    factor = float(f"{(term.size / wanted).magnitude:.14g}")
    if factor == 1:
        return term.tree
    if math.isclose(term.tens, factor):
        notes.append(f"{what} by the expression's own factor of {factor:g}.")
        return term.tree
    if not math.isclose(term.tens, 1):
        raise BisError(
            f"The units need a factor of {factor:g}, and the expression has one of {term.tens:g}, so it is unclear "
            "what is meant. Leave conversions out of the expression, and give any other power of ten as an input, "
            'such as n = {value = 10, unit = "1"}. Or set check_units = false.'
        )
    notes.append(f"{what} by multiplying it by {factor:g}.")
    return "*", term.tree, factor


def _checked(tree: Tree, sizes: Mapping[str, Any], notes: list[str]) -> _Term:
    if isinstance(tree, str):
        return _Term(tree, sizes[tree])
    if not isinstance(tree, tuple):
        is_ten = tree != 0 and math.isclose(power := math.log10(abs(tree)), round(power), abs_tol=1e-12)
        return _Term(tree, None, abs(tree) if is_ten else 1.0, abs(tree) != 1)
    name, parts, one = tree[0], [_checked(each, sizes, notes) for each in tree[1:]], _size("1")
    first, last, own = parts[0], parts[-1], (name, *(each.tree for each in parts))
    if name in ("*", "/"):
        power, (left, right) = 1 if name == "*" else -1, (one if each.size is None else each.size for each in parts)
        return _Term(own, left * right**power, first.tens * last.tens**power, first.has_number or last.has_number)
    if name == "**" and isinstance(last.tree, float):
        return _Term(own, first.size**last.tree, first.tens**last.tree)
    if name in ("**", "exp", "log", "log10"):
        return _Term(own, one)
    if name == "abs":
        return replace(first, tree=own)
    *test, left, right = parts
    second, alike = _in_one_unit(name, left, right, notes)
    own = (name, *(each.tree for each in test), left.tree, second)
    return _Term(own, one) if name in _COMPARISONS.values() or alike.size is None else replace(alike, tree=own)


def _in_one_unit(name: str, left: _Term, right: _Term, notes: list[str]) -> tuple[Tree, _Term]:
    """The second of two terms in the unit of the first, and a term with that unit. A number takes the other's unit."""
    if left.size is None or right.size is None:
        other = right if left.size is None else left
        if other.size is not None and not other.size.dimensionality:
            if math.isclose(other.size.magnitude, other.tens):
                return right.tree, _Term(other.tree, _size("1"))
            if name == "-" and left.tree == 1 and other.size.magnitude != 1:
                raise BisError("A share that is no fraction is taken from 1. For a percentage, write 1 - a / 100.")
        return right.tree, other
    if left.size.dimensionality != right.size.dimensionality:
        raise BisError(f"'{name}' joins {_named(left.size)} with {_named(right.size)}, which differ. {_UNCHECKED}")
    second = _converted(
        replace(right, tens=right.tens / left.tens), left.size, f"A term of '{name}' was converted", notes
    )
    if math.isclose(left.tens, right.tens):
        return second, left
    is_by_hand = not math.isclose(left.size.magnitude, right.size.magnitude)
    return second, replace(left, size=left.size / left.tens if is_by_hand else left.size, tens=1.0)
