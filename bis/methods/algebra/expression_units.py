"""The units of an expression.

Every input is brought to base units, the expression is evaluated there, and only the result is converted. So no result
depends on the units in which the inputs come. What is left to check is the bare numbers, which their writer may have
meant in some unit. Each is either understood in one way only, or refused.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from bis.errors import BisError
from bis.methods.algebra.expressions import COMPARISONS, Tree
from bis.soil import units

Size = Any
"""One of a unit, as a quantity in base units."""
_UNCHECKED = "If the formula is an empirical one, set check_units = false."


@dataclass(frozen=True)
class _Term:
    """A part of an expression that holds an input."""

    tree: Tree
    """It gives the term in base units, without the `tens`."""
    size: Size
    """The unit that the inputs' own units would give it."""
    tens: float = 1.0
    """The powers of ten that it is multiplied by. People write these to convert a unit by hand."""
    is_ratio: bool = False
    """Whether it is a plain number because its units cancel, as those of carbon over clay do."""
    has_property_unit: bool = False
    """Whether `size` is the unit of a property, which stays the same however the data were delivered."""


def with_units(tree: Tree, input_units: Mapping[str, str], unit: str, maps_of_properties: Collection[str] = ()) -> Tree:
    """The expression for inputs in their own units, with a result in `unit`.

    `maps_of_properties` names the inputs that are in the unit of their property.
    """
    inputs = {}
    for name, input_unit in input_units.items():
        size = _size(input_unit)
        inputs[name] = _Term(_times(name, size.magnitude), size, has_property_unit=name in maps_of_properties)
    wanted = _size(unit)
    expression = _term(tree, inputs, wanted)
    if expression.size.dimensionality != wanted.dimensionality:
        raise BisError(
            f"The expression is in {_named(expression.size)}, which cannot be converted to {unit}.",
            "A number in it has no unit, so give a thickness or the like as an input, such as "
            f'd = {{value = 30, unit = "cm"}}. {_UNCHECKED}',
        )
    return _times(_without_tens(expression, wanted).tree, 1 / wanted.magnitude)


def _size(unit: str) -> Size:
    if (size := units.size_of(unit)) is None:
        raise BisError(f"The unit '{unit}' is not known, so the units cannot be checked.", _UNCHECKED)
    return size


def _named(size: Size) -> str:
    return f"units like {size.units:~C}" if size.dimensionality else "a plain ratio"


def _is_same(first: Size, second: Size) -> bool:
    return first.dimensionality == second.dimensionality and math.isclose(first.magnitude, second.magnitude)


def _times(tree: Tree, factor: float) -> Tree:
    return tree if math.isclose(factor, 1) else ("*", tree, float(f"{factor:.15g}"))


def _plain(tree: Tree) -> _Term:
    return _Term(tree, _size("1"), is_ratio=True)


def _term(tree: Tree, inputs: Mapping[str, _Term], result_size: Size) -> _Term:
    """The term of a tree that is not just a number."""
    if isinstance(tree, str):
        return inputs[tree]
    assert isinstance(tree, tuple)
    operation = tree[0]
    arguments = [part if isinstance(part, float) else _term(part, inputs, result_size) for part in tree[1:]]
    first, last = arguments[0], arguments[-1]
    if operation in ("*", "/"):
        return _product(operation, first, last)
    if operation == "abs":
        assert isinstance(first, _Term)
        return replace(first, tree=("abs", first.tree))
    if operation == "**" and isinstance(first, _Term) and isinstance(last, float):
        return _Term(("**", first.tree, last), first.size**last, first.tens**last, first.is_ratio)
    if operation in ("**", "exp", "log", "log10"):
        return _plain((operation, *(_as_plain_number(operation, argument) for argument in arguments)))
    left, right = _in_one_unit(operation, arguments[-2], last, result_size)
    test = [first.tree if isinstance(first, _Term) else first] if operation == "where" else []
    joined = (operation, *test, left.tree, right.tree)
    if operation in COMPARISONS:
        return _plain(joined)
    has_property_unit = left.has_property_unit and right.has_property_unit and _is_same(left.size, right.size)
    return replace(left, tree=joined, is_ratio=left.is_ratio and right.is_ratio, has_property_unit=has_property_unit)


def _factor(number: float) -> _Term:
    """A number that multiplies or divides. A power of ten is set aside, until it is clear whether it converts."""
    if number == 0:
        return _plain(number)
    power = math.log10(abs(number))
    if math.isclose(power, round(power), abs_tol=1e-12):
        return replace(_plain(math.copysign(1, number)), tens=abs(number))
    return _plain(number)


def _product(operation: str, left: _Term | float, right: _Term | float) -> _Term:
    first, second = (_factor(side) if isinstance(side, float) else side for side in (left, right))
    power = 1 if operation == "*" else -1
    size = first.size * second.size**power
    scales_first = first.has_property_unit and _is_one(second)
    scales_second = operation == "*" and second.has_property_unit and _is_one(first)
    cancels = operation == "/" and not (first.is_ratio or second.is_ratio or size.dimensionality)
    return _Term(
        (operation, first.tree, second.tree),
        size,
        first.tens * second.tens**power,
        is_ratio=cancels or (first.is_ratio and second.is_ratio),
        has_property_unit=scales_first or scales_second,
    )


def _is_one(term: _Term) -> bool:
    return term.is_ratio and _is_same(term.size, _size("1"))


def _without_tens(term: _Term, wanted: Size) -> _Term:
    """The term once its powers of ten are understood: they must be just the conversion to the unit that is wanted.

    The map of a property that needs no conversion is simply multiplied by them.
    """
    if math.isclose(term.tens, 1):
        return term
    if _is_same(term.size / term.tens, wanted):
        return _Term(term.tree, wanted, is_ratio=term.is_ratio or _is_same(wanted, _size("1")))
    if term.has_property_unit and _is_same(term.size, wanted):
        return replace(term, tree=_times(term.tree, term.tens), tens=1.0)
    raise BisError(
        f"The expression has a factor of {term.tens:g}, and it is unclear whether that converts a unit: the units need "
        f"one of {term.size.magnitude / wanted.magnitude:g} there.",
        "Leave conversions out of the expression, and give any other power of ten as an input, such as "
        'n = {value = 10, unit = "1"}. Or set check_units = false.',
    )


def _as_plain_number(operation: str, argument: _Term | float) -> Tree:
    if isinstance(argument, float):
        return argument
    if not argument.size.dimensionality:
        argument = _without_tens(argument, _size("1"))
        if argument.is_ratio or _is_same(argument.size, _size("1")):
            return argument.tree
    raise BisError(
        f"'{operation}' takes a plain number, and is given something that has a unit.",
        f'Divide that by an input in the same kind of unit, such as per = {{value = 1, unit = "%"}}. {_UNCHECKED}',
    )


def _in_one_unit(operation: str, left: _Term | float, right: _Term | float, result_size: Size) -> tuple[_Term, _Term]:
    """The two sides of a sum, a comparison or a choice, with the same `tens`."""
    if isinstance(left, float):
        if isinstance(right, float):
            return _plain(left), _plain(right)
        if operation == "-" and left == 1 and right.has_property_unit and not right.size.dimensionality:
            right = replace(right, has_property_unit=False)  # nobody takes a percentage from 1%
        term, number = _beside_a_number(operation, right, left, result_size)
        return number, term
    if isinstance(right, float):
        return _beside_a_number(operation, left, right, result_size)
    if left.size.dimensionality != right.size.dimensionality:
        raise BisError(f"'{operation}' joins {_named(left.size)} with {_named(right.size)}, which differ.", _UNCHECKED)
    if math.isclose(left.tens, right.tens) and (math.isclose(left.tens, 1) or _is_same(left.size, right.size)):
        return left, right
    if math.isclose(left.tens, 1):
        return left, _without_tens(right, left.size)
    unit_of_both = right.size / right.tens
    return _without_tens(left, unit_of_both), _without_tens(right, unit_of_both)


def _beside_a_number(operation: str, term: _Term, number: float, result_size: Size) -> tuple[_Term, _Term]:
    """A term, and the bare number that is added to it or compared with it as a term of the same unit."""
    if number == 0:
        return term, replace(term, tree=0.0)
    if not term.size.dimensionality:
        term = _without_tens(term, _size("1"))
    elif _is_same(term.size / term.tens, result_size):
        term = _without_tens(term, result_size)
    if term.is_ratio or _is_same(term.size, _size("1")):
        return term, replace(term, tree=number)
    is_in_result_unit = bool(term.size.dimensionality) and _is_same(term.size, result_size)
    if math.isclose(term.tens, 1) and (term.has_property_unit or is_in_result_unit):
        return term, replace(term, tree=number * term.size.magnitude)
    for_a_share = "" if term.size.dimensionality else " To take a percentage from the whole, write 1 - a / 100."
    example_unit = "cm" if term.size.dimensionality else "%"
    raise BisError(
        f"The unit of the number {number:g} in '{operation}' cannot be known.",
        f'Give it as an input with its unit, such as limit = {{value = {number:g}, unit = "{example_unit}"}}.'
        f"{for_a_share} {_UNCHECKED}",
    )
