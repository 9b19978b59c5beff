"""The unit of values that state none, by their size and by their neighbours.

The level of a property varies among surveys, roughly lognormally. A unit's misfit is minus the log likelihood of the
level that the values would have in it, and units that are clearly less likely than the best are dropped.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from bis.formats.finder.value_candidates import ValueCandidate
from bis.formats.finder.value_neighbours import CARBON_PER_GRAM, named_beside, unit_by_total
from bis.formats.finder.verdicts import Sureness
from bis.formats.tables.quantities import likelier_units, unit_above_the_header
from bis.soil.catalogue import BUILT_IN
from bis.soil.conversions import common_units, factor_to


@dataclass(frozen=True)
class _Level:
    """The level of a typical survey, in the property's unit, and the factor by which surveys scatter around it."""

    typical: float
    scatter: float

    def misfit(self, level: float) -> float:
        return (math.log(level / self.typical) / math.log(self.scatter)) ** 2 / 2


# These are rules of thumb. A survey's level is its upper quartile, which subsoils lower less than they do its median.
_CARBON_OF_MINERAL_SOILS, _CARBON_OF_PEAT = _Level(20, 2.5), _Level(450, 1.3)
_SHARE_OF_PEAT_SURVEYS = 1 / 20
_AROUND_THE_USUAL_RATIO = _Level(1, 1.5)
_MOST_CARBON_G_KG = 700
_DENSEST_PEAT_G_CM3 = 0.4
_MOSTLY_MINERAL_SHARE = 0.75  # of the layers, so that the upper quartile is that of a mineral soil
_LEVELS = {
    "cec": _Level(20, 2.2),
    "exchangeable_ca": _Level(9, 3.5),
    "exchangeable_mg": _Level(2.5, 3),
    "exchangeable_k": _Level(0.5, 2.5),
    "exchangeable_na": _Level(0.3, 5),
    "exchangeable_al": _Level(1, 4),
    "exchangeable_fe": _Level(0.1, 5),
    "exchangeable_mn": _Level(0.1, 4),
    "oxalate_al": _Level(50, 3.5),
    "oxalate_fe": _Level(60, 3.5),
    "oxalate_p": _Level(10, 3),
    "electrical_conductivity": _Level(25, 5),
}
_CLEARLY = math.log(5)  # five times likelier
_LEAST_POSSIBLE_SHARE, _LEAST_POSSIBLE_SHARE_IF_CONVERTED = 0.9, 0.99
_ONE_UNIT_IS_POSSIBLE = ("bulk_density", "water_content")
"""Their other units are a hundred times smaller or more, so values within their bounds leave no doubt."""


@dataclass(frozen=True)
class UnitVerdict:
    """The units that values may be in, the likeliest first. There are none if the file states one, or none fits."""

    sureness: Sureness
    units: tuple[str, ...] = ()
    reason: str = ""


def judge_unit(candidate: ValueCandidate, candidates: Sequence[ValueCandidate]) -> UnitVerdict:
    """Judge the unit of a candidate's values, among the other `candidates` of its table."""
    measured = candidate.measured
    if candidate.stated_unit or measured.scale:
        return UnitVerdict(Sureness.SURE)
    if not len(candidate.positive_numbers):
        return UnitVerdict(Sureness.SURE if measured.unit == "1" else Sureness.LIKELY)
    possible = _possible_units(candidate)
    if not possible:
        numbers = candidate.numbers
        return UnitVerdict(Sureness.NO, reason=f"values of {numbers.min():g} to {numbers.max():g} fit no usual unit")
    if measured.unit == "1":
        return UnitVerdict(Sureness.SURE)
    if unit := unit_by_total(candidate, candidates):
        return UnitVerdict(Sureness.SURE, (unit,), "clay, silt and sand add up in that unit")
    if (unit := unit_above_the_header(candidate.table)) and _is_possible(candidate, unit):
        return UnitVerdict(Sureness.LIKELY, (unit,), "that unit is named above the header")
    if measured.name in _ONE_UNIT_IS_POSSIBLE and possible[0] == measured.unit:
        return UnitVerdict(Sureness.SURE, (measured.unit,), "its values fit no other")
    if measured.name == "calcium_carbonate":
        return _unit_of_carbonate(candidate, candidates, possible)
    if measured.name in CARBON_PER_GRAM:
        return _by_misfit(_organic_misfits(candidate, candidates))
    if measured.name in _LEVELS:
        return _by_misfit({unit: _misfit(candidate, unit) for unit in possible})
    likelier = likelier_units(measured, candidate.positive_numbers.to_numpy())
    return _by_misfit(dict.fromkeys(likelier or possible[:1], 0.0))


def _by_misfit(misfits: dict[str, float]) -> UnitVerdict:
    ranked_units = sorted(misfits, key=misfits.__getitem__)
    plausible = tuple(unit for unit in ranked_units if misfits[unit] < misfits[ranked_units[0]] + _CLEARLY)
    sureness = Sureness.LIKELY if len(plausible) == 1 else Sureness.POSSIBLE
    return UnitVerdict(sureness, plausible, "its values fit that best")


def _is_possible(candidate: ValueCandidate, unit: str) -> bool:
    """Whether the values are possible in a unit, apart from the odd slip that a load will point out."""
    measured = candidate.measured
    factor = factor_to(measured, unit)
    if not factor:
        return False
    least, most = measured.bounds
    if measured.name == "organic_carbon":
        most = _MOST_CARBON_G_KG
    is_within = (candidate.numbers[candidate.numbers != 0] * factor).between(least, most)
    if unit != measured.unit:
        return bool(is_within.mean() >= _LEAST_POSSIBLE_SHARE_IF_CONVERTED)
    is_one_slip = (~is_within).sum() == 1 and len(is_within) > 2
    return bool(is_within.mean() >= _LEAST_POSSIBLE_SHARE or is_one_slip)


def _possible_units(candidate: ValueCandidate) -> list[str]:
    measured = candidate.measured
    usual_units = [measured.unit, *(common_units(measured) if measured.name in BUILT_IN else ())]
    return [unit for unit in dict.fromkeys(usual_units) if _is_possible(candidate, unit)]


def _level(candidate: ValueCandidate, unit: str) -> float:
    return float(candidate.positive_numbers.quantile(0.75)) * (factor_to(candidate.measured, unit) or 1)


def _misfit(candidate: ValueCandidate, unit: str) -> float:
    measured = candidate.measured
    is_seldom_used = measured.unit == "cmol/kg" and unit not in ("cmol/kg", "mg/kg")
    return _LEVELS[measured.name].misfit(_level(candidate, unit)) + (_CLEARLY if is_seldom_used else 0)


def _units_to_try(candidate: ValueCandidate) -> list[str]:
    if candidate.stated_unit:
        return [candidate.stated_unit] if factor_to(candidate.measured, candidate.stated_unit) else []
    return _possible_units(candidate)


def _organic_misfits(candidate: ValueCandidate, candidates: Sequence[ValueCandidate]) -> dict[str, float]:
    """Carbon, organic matter and nitrogen are judged together, since each implies about the same level of carbon."""
    group = [candidate]
    for name in CARBON_PER_GRAM:
        if name != candidate.measured.name:
            group += [partner for partner in named_beside(candidate, candidates, name) if _units_to_try(partner)][:1]
    is_level_known = any(member.stated_unit for member in group)
    is_peat = _is_peat(candidate, candidates)
    misfits: dict[str, float] = {}
    for unit_names in product(*map(_units_to_try, group)):
        levels = [
            _level(member, unit) * CARBON_PER_GRAM[member.measured.name]
            for member, unit in zip(group, unit_names, strict=True)
        ]
        shared_level = float(np.exp(np.mean(np.log(levels))))
        misfit = sum(_AROUND_THE_USUAL_RATIO.misfit(level / shared_level) for level in levels)
        if not is_level_known:
            misfit += _misfit_of_carbon(shared_level, is_peat)
        misfits[unit_names[0]] = min(misfit, misfits.get(unit_names[0], math.inf))
    return misfits


def _is_peat(candidate: ValueCandidate, candidates: Sequence[ValueCandidate]) -> bool | None:
    """Whether the richer layers are as light as peat, or None if no bulk density or texture tells."""
    for density in named_beside(candidate, candidates, "bulk_density"):
        for unit in _units_to_try(density):
            lightest_quarter = density.positive_numbers.quantile(0.25) * (factor_to(density.measured, unit) or 1)
            return bool(lightest_quarter < _DENSEST_PEAT_G_CM3)
    # Texture is measured in mineral soils only.
    for clay in named_beside(candidate, candidates, "clay"):
        if len(clay.positive_numbers) > len(candidate.positive_numbers) * _MOSTLY_MINERAL_SHARE:
            return False
    return None


def _misfit_of_carbon(level: float, is_peat: bool | None) -> float:
    mineral, peat = _CARBON_OF_MINERAL_SOILS, _CARBON_OF_PEAT
    if is_peat is not None:
        return (peat if is_peat else mineral).misfit(level)
    peak_of_peat = _SHARE_OF_PEAT_SURVEYS * math.log(mineral.scatter) / math.log(peat.scatter)  # over the other's
    return min(mineral.misfit(level), peat.misfit(level) - math.log(peak_of_peat))


def _unit_of_carbonate(
    candidate: ValueCandidate, candidates: Sequence[ValueCandidate], possible: list[str]
) -> UnitVerdict:
    """Any level of carbonate is usual, but a table tends to give it in the unit of its carbon."""
    usual_units = [unit for unit in possible if unit in ("g/kg", "%")] or possible
    organic = [other for name in CARBON_PER_GRAM for other in named_beside(candidate, candidates, name)]
    if len(usual_units) > 1 and organic:
        organic_units = judge_unit(organic[0], candidates).units
        if len(organic_units) == 1 and organic_units[0] in usual_units:
            return UnitVerdict(Sureness.LIKELY, organic_units, f"'{organic[0].title.text}' seems to be in that unit")
    return _by_misfit(dict.fromkeys(usual_units, 0.0))
