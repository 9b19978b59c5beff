"""Properties and their units."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from bis.errors import BisError
from bis.stats.arrays import Floats

_LENGTHS = {"mm": 0.1, "cm": 1.0, "dm": 10.0, "m": 100.0}  # the common case, without pint's half second of start-up


@dataclass(frozen=True)
class Property:
    """What is measured: its unit, its possible bounds, and the usual span of a batch's median."""

    name: str
    unit: str
    minimum: float | None = None
    maximum: float | None = None
    usual_low: float | None = None
    usual_high: float | None = None
    whole_profile: bool = False

    @property
    def bounds(self) -> tuple[float, float]:
        return -np.inf if self.minimum is None else self.minimum, np.inf if self.maximum is None else self.maximum


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    registry.define("meq = millimole")  # as charge, like cmol(+)
    registry.define("ppb = 1e-9")
    return registry


def _quantity(unit: str) -> Any:
    text = unit.replace("³", "3").replace("²", "2").replace("⁻¹", "-1").replace("⁻", "-").replace("‰", "g/kg")
    text = re.sub(r"(?<=mol)(?:\(\+\)|\(c\)|c|\+)", "", text)
    if not re.fullmatch(r"[\w%µμ°/ .·-]{1,40}", re.sub(r"\^(?=-?\d\b)", "", text)):
        raise ValueError(unit)
    text = re.sub(r"(?<=[A-Za-z])\^?(-?\d)\b", r"**\1", text)
    return _registry().Quantity(1.0, "dimensionless") * _registry()(re.sub(r"/ ?(\d+) ?(\w+)", r"/(\1*\2)", text))


def factor(unit: str, target: str) -> float | None:
    """What turns a value in `unit` into `target`, or None if no factor does."""
    if unit == target:
        return 1.0
    if unit in _LENGTHS and target in _LENGTHS:
        return _LENGTHS[unit] / _LENGTHS[target]
    try:
        return float(f"{(_quantity(unit) / _quantity(target)).to('dimensionless').magnitude:.14g}")
    except Exception:  # pint's parser raises many kinds
        return None


def required_factor(unit: str, target: str, what: str) -> float:
    found = factor(unit, target)
    if not found:
        raise BisError(f"The unit '{unit}' cannot be converted to {target}, the unit of {what}. Give one that can.")
    return found


def convert(values: Floats, by: float) -> Floats:
    """Multiply, and round to 15 digits so that 0.07 m is 7 cm and not 7.000000000000001."""
    if by == 1:
        return values
    distinct, position = np.unique(values, return_inverse=True)
    return np.array([float(f"{value:.15g}") for value in (distinct * by).tolist()])[position]
