"""What the neighbouring columns say for or against a column's property."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pandas as pd

from bis.errors import listing
from bis.formats.cells.titles import Title
from bis.formats.finder.property_titles import Fit, terms_in
from bis.formats.finder.property_words import MINERALS, SIZE_CLASSES
from bis.formats.finder.value_candidates import ValueCandidate
from bis.formats.finder.verdicts import GOOD, HINT, Reason

CARBON_PER_GRAM = {"organic_carbon": 1.0, "organic_matter": 0.55, "total_nitrogen": 11.0}
"""The grams of organic carbon that usually go with a gram of each."""
_MOST_OFF_THE_USUAL_RATIO = 2.2  # as a factor, which allows a C/N of 5 to 24
_LEAST_CORRELATION = 0.6
_LEAST_ROWS_TO_CORRELATE = 3
_FRACTIONS = ("clay", "silt", "sand")
_UNIT_OF_TOTAL = {100: "%", 1000: "g/kg", 1: "fraction"}
_SLACK_OF_A_TOTAL = 0.05
_MOST_TRIED_FOR_A_FRACTION = 4
_BASES = ("exchangeable_ca", "exchangeable_mg", "exchangeable_k", "exchangeable_na")
_BASES_OVER_CEC = (0.05, 2)  # from a leached soil to one with free lime
_LEAST_PROPERTIES_WITH_A_HABIT = 3
_COARSEST_FINE_SILT_UM = 20
_TOLD_BY_THEIR_UNIT = ("bulk_density", "cec")
"""These have no parts or pools that are given in the same unit."""


def named_beside(candidate: ValueCandidate, candidates: Sequence[ValueCandidate], name: str) -> list[ValueCandidate]:
    """The other candidates with numbers whose titles name this property for the same layer, the clearest first."""
    named = [
        other
        for other in candidates
        if other is not candidate and other.measured.name == name and other.meaning.fit > Fit.LOOSE
        if other.is_of_the_same_layer_as(candidate) and len(other.positive_numbers)
    ]
    return sorted(named, key=lambda other: len(other.meaning.unknown_words))


def unit_by_total(candidate: ValueCandidate, candidates: Sequence[ValueCandidate]) -> str | None:
    """The unit of a column of clay, silt or sand, if it adds up to a whole with the other two."""
    if candidate.measured.name not in _FRACTIONS:
        return None
    other_names = [name for name in _FRACTIONS if name != candidate.measured.name]
    choices = [named_beside(candidate, candidates, name)[:_MOST_TRIED_FOR_A_FRACTION] for name in other_names]
    for second, third in product(*choices):
        totals = (candidate.numbers + second.numbers + third.numbers).dropna()
        for whole, unit in _UNIT_OF_TOTAL.items():
            if (abs(totals[totals > 0] / whole - 1) <= _SLACK_OF_A_TOTAL).mean() > 0.5:
                return unit
    return None


def support_of_neighbours(
    candidate: ValueCandidate, candidates: Sequence[ValueCandidate], titles: Sequence[Title]
) -> list[Reason]:
    """The evidence for a candidate whose title leaves a doubt."""
    meaning = candidate.meaning
    if meaning.loose_name and not meaning.loose_name.may_be_borne_out:
        return []
    if meaning.loose_name and (partner := _organic_partner(candidate, candidates)):
        return [Reason(f"its values keep the usual ratio to '{partner.title.text}'", GOOD)]
    if meaning.loose_name and _is_a_base_within_the_cec(candidate, candidates):
        return [Reason("with the other bases it adds up to a likely share of the CEC", GOOD)]
    if meaning.unknown_words and unit_by_total(candidate, candidates):
        return [Reason("clay, silt and sand add up", GOOD)]
    if meaning.unknown_words and candidate.stated_unit and candidate.measured.name in _TOLD_BY_THEIR_UNIT:
        return [Reason(f"it is in {candidate.stated_unit}", HINT)]
    if meaning.unknown_words:
        alike = {other.measured for other in candidates if other.meaning.unknown_words == meaning.unknown_words}
        if len(alike) >= _LEAST_PROPERTIES_WITH_A_HABIT:
            return [Reason("other properties are titled in the same way", HINT)]
        if _name_the_layer(meaning.unknown_words, titles):
            return [Reason("most titles have that, and so has the depth's", HINT)]
    return []


def _name_the_layer(words: frozenset[str], titles: Sequence[Title]) -> bool:
    """Whether some words only say which layer the table is of, as in `Top5_Depth`, `Top5_Al` and `Top5_C_Org`."""
    alike = [terms for terms in map(terms_in, titles) if words <= terms]
    return 2 * len(alike) > len(titles) and words | {"depth"} in alike


def _organic_partner(candidate: ValueCandidate, candidates: Sequence[ValueCandidate]) -> ValueCandidate | None:
    """A column of carbon or organic matter that rises and falls with this one, at the usual ratio in some unit."""
    name = candidate.measured.name
    if name not in CARBON_PER_GRAM:
        return None
    for partner in candidates:
        partner_name = partner.measured.name
        # Nitrogen follows any carbon, but only a clear title can vouch for carbon or organic matter.
        can_vouch = name == "total_nitrogen" or partner.meaning.is_clear
        is_a_partner = partner_name in CARBON_PER_GRAM and partner_name not in (name, "total_nitrogen")
        if not (can_vouch and is_a_partner and partner.is_of_the_same_layer_as(candidate)):
            continue
        carbon = candidate.positive_numbers * CARBON_PER_GRAM[name]
        partners_carbon = partner.positive_numbers * CARBON_PER_GRAM[partner_name]
        both = np.log10(pd.concat([carbon, partners_carbon], axis=1).dropna().to_numpy())
        if len(both) < _LEAST_ROWS_TO_CORRELATE or not np.ptp(both, axis=0).all():
            continue
        log_ratio = np.median(both[:, 0] - both[:, 1])
        is_usual = abs(log_ratio - round(log_ratio)) < np.log10(_MOST_OFF_THE_USUAL_RATIO)  # units differ tenfold
        if is_usual and np.corrcoef(both.T)[0, 1] > _LEAST_CORRELATION:
            return partner
    return None


def _is_a_base_within_the_cec(candidate: ValueCandidate, candidates: Sequence[ValueCandidate]) -> bool:
    """Whether bare Ca, Mg and K are amounts of charge. By mass they would be a hundred times the CEC."""
    bases = [other for other in candidates if other.measured.name in _BASES and not other.stated_unit]
    capacities = named_beside(candidate, candidates, "cec")
    if candidate not in bases or not capacities or not {base.measured.name for base in bases} >= set(_BASES[:3]):
        return False
    share = sum(base.numbers.median() for base in bases) / capacities[0].positive_numbers.median()
    return bool(_BASES_OVER_CEC[0] <= share <= _BASES_OVER_CEC[1])


def why_only_a_part(candidate: ValueCandidate, titles: Sequence[Title]) -> str | None:
    """Why a size class is not the whole of its property, if its sisters are among the `titles`."""
    title, name = candidate.title, candidate.measured.name
    if name == "coarse_fragments" and (size_class := terms_in(title) & SIZE_CLASSES):
        sisters = [other for other in titles if terms_in(other) & SIZE_CLASSES - size_class]
    elif name == "silt" and (sizes_um := title.sizes_um):
        of_this_fraction = [other for other in titles if other.sizes_um and name in terms_in(other)]
        sisters = [other for other in of_this_fraction if other.sizes_um and other.sizes_um[0] == sizes_um[1]]
    else:
        sisters = []
    return f"it is one size class, beside {listing(sister.text for sister in sisters)}" if sisters else None


def why_another_fraction(
    candidate: ValueCandidate, candidates: Sequence[ValueCandidate], titles: Sequence[Title]
) -> str | None:
    """Why the neighbours suggest that a column of clay or silt is not that fraction of the texture."""
    name, sizes_um = candidate.measured.name, candidate.title.sizes_um
    if (
        name == "clay"
        and not sizes_um
        and not any(named_beside(candidate, candidates, other) for other in _FRACTIONS[1:])
    ):
        minerals = [title.text for title in titles if terms_in(title) & MINERALS]
        return f"beside {listing(minerals, 3)} it may be the clay minerals" if minerals else None
    if name == "silt" and sizes_um and sizes_um[1] <= _COARSEST_FINE_SILT_UM:
        for other in named_beside(candidate, candidates, name):
            if other.title.sizes_um and other.title.sizes_um[1] > _COARSEST_FINE_SILT_UM:
                return f"it is the fine part of '{other.title.text}'"
    return None


def may_name_sizes(candidate: ValueCandidate, titles: Sequence[Title]) -> bool:
    """Whether the range in a title such as `frag_5_20` may be of particles. Depths would start at 0 in one like it."""
    title = candidate.title
    is_of_particles = candidate.measured.name in ("silt", "sand", "coarse_fragments")
    if not is_of_particles or not title.depth or title.depth_unit:
        return False
    return not any(other.depth and other.depth[0] == 0 and terms_in(other) == terms_in(title) for other in titles)
