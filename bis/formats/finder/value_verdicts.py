"""Which property each column or analyte holds, in which unit, and how sure that is."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from bis.errors import listing
from bis.formats.cells.titles import Title
from bis.formats.finder.property_titles import Fit, terms_in
from bis.formats.finder.property_words import KNOWN_TERMS
from bis.formats.finder.value_candidates import ValueCandidate
from bis.formats.finder.value_neighbours import (
    may_name_sizes,
    support_of_neighbours,
    unit_by_total,
    why_another_fraction,
    why_only_a_part,
)
from bis.formats.finder.value_units import UnitVerdict, judge_unit
from bis.formats.finder.verdicts import DECISIVE, GOOD, HINT, Reason, Sureness, Verdict
from bis.soil import units
from bis.soil.conversions import factor_to, why_not
from bis.soil.properties import Property

_BY_VOLUME = ("coarse_fragments", "water_content")
_COARSEST_USUAL_CLAY_UM = 5
_SHARES = {units.SHARE, units.BY_MASS, units.BY_VOLUME}


@dataclass(frozen=True)
class ValueVerdict:
    """The verdicts on one candidate's property and on its unit."""

    candidate: ValueCandidate
    of_property: Verdict
    of_unit: UnitVerdict
    is_declared: bool = False
    """The title is the property's name, or a listed synonym with a unit. That is how a sheet asks for a property."""
    is_unfit: bool = False
    """The values cannot stand for the property as they are, so no option is offered for them."""

    @property
    def title(self) -> Title:
        """The column's title, or the analyte's name."""
        return self.candidate.title

    @property
    def measured(self) -> Property:
        """The likeliest property."""
        return self.candidate.measured

    @property
    def sureness(self) -> Sureness:
        """The lesser of the two."""
        return min(self.of_property.sureness, self.of_unit.sureness)

    @property
    def unit_to_give(self) -> str | None:
        """The likeliest unit, if the file states none."""
        return next(iter(self.of_unit.units), None)

    @property
    def doubts(self) -> str:
        """What speaks against the property, as one clause."""
        return " and ".join(reason.text for reason in self.of_property.reasons if reason.weight <= 0)

    @property
    def is_likely(self) -> bool:
        """Whether the property is at least likely, whatever the unit."""
        return self.of_property.sureness >= Sureness.LIKELY

    @property
    def is_sure(self) -> bool:
        """Whether the property and the unit are sure, and the values need no option to be read in that unit."""
        return self.sureness is Sureness.SURE and self.unit_to_give in (None, self.measured.unit)

    @property
    def is_taken_unasked(self) -> bool:
        """Whether a load without options takes the column. One that nobody asked for must not get the load refused."""
        return self.is_declared or (self.is_sure and not self.candidate.has_odd_cells and not self.title.depth)

    def doubted(self, text: str, at_most: Sureness) -> "ValueVerdict":
        """The verdict with a reason to ask which property it is."""
        return replace(self, of_property=self.of_property.doubted(text, at_most))


def judge_values(candidates: Sequence[ValueCandidate], titles: Sequence[Title]) -> list[ValueVerdict]:
    """A verdict on each candidate that is at least possible. `titles` has those of all the columns or analytes."""
    numeric = [candidate for candidate in candidates if not candidate.holds_words]
    verdicts = [verdict for candidate in candidates if (verdict := _judge(candidate, numeric, titles))]
    return [verdict for judged in verdicts if (verdict := _among_rivals(judged, verdicts))]


def _judge(
    candidate: ValueCandidate, candidates: Sequence[ValueCandidate], titles: Sequence[Title]
) -> ValueVerdict | None:
    meaning, measured, title = candidate.meaning, candidate.measured, candidate.title
    is_namesake = meaning.fit is Fit.NAMESAKE
    has_numbers = bool(candidate.texts) and not candidate.holds_words
    if not is_namesake and (not has_numbers or _is_in_a_unit_of_something_else(candidate)):
        return None
    reasons = (*_reasons_in_title(candidate), *support_of_neighbours(candidate, candidates, titles))
    at_most = Sureness.SURE if meaning.is_clear else Sureness.LIKELY
    verdict = ValueVerdict(
        candidate,
        Verdict(measured.name, (candidate.column,), reasons, at_most),
        judge_unit(candidate, candidates),
        is_declared=is_namesake or (meaning.fit is Fit.SYNONYM and bool(title.unit or measured.unit == "1")),
    )
    # A load refuses a property's own name in an unfit unit, which is most likely a slip.
    if reason := why_only_a_part(candidate, titles) or (not is_namesake and _why_the_unit_is_unfit(candidate)):
        return replace(verdict.doubted(reason, Sureness.POSSIBLE), is_declared=False, is_unfit=True)
    if candidate.holds_words and not measured.scale:
        return replace(verdict.doubted("its cells are no numbers", Sureness.POSSIBLE), is_unfit=True)
    is_code = candidate.looks_like_codes and not unit_by_total(candidate, candidates)
    if meaning.fit is Fit.LOOSE and (is_code or verdict.of_unit.sureness is Sureness.NO):
        return None
    if is_code:
        codes = listing(f"{code:g}" for code in sorted(candidate.numbers.unique()))
        at_most = Sureness.LIKELY if is_namesake and measured.name != "coarse_fragments" else Sureness.POSSIBLE
        return verdict.doubted(f"its values ({codes}) look like the codes of classes", at_most)
    if len(candidate.meanings) > 1 and not meaning.loose_name:
        return verdict.doubted("its title fits more than one", Sureness.POSSIBLE)
    if may_name_sizes(candidate, titles):
        at_most = Sureness.LIKELY if verdict.is_declared else Sureness.POSSIBLE
        return verdict.doubted("its range may be of particle sizes, and not of depths", at_most)
    if measured.name == "clay" and title.sizes_um and title.sizes_um[1] > _COARSEST_USUAL_CLAY_UM:
        return verdict.doubted("clay usually ends at 2 µm", Sureness.POSSIBLE)
    if reason := why_another_fraction(candidate, candidates, titles):
        return verdict.doubted(reason, Sureness.LIKELY if is_namesake else Sureness.POSSIBLE)
    if _may_be_by_weight(candidate):
        return verdict.doubted("it does not say that it is by volume", Sureness.LIKELY)
    return verdict


def _reasons_in_title(candidate: ValueCandidate) -> list[Reason]:
    meaning = candidate.meaning
    if meaning.loose_name:
        return [Reason("its title may mean that", HINT), Reason(meaning.loose_name.doubt, 0)]
    reasons = [Reason("its title names that", DECISIVE)]
    if meaning.unknown_words:
        words = " ".join(sorted(meaning.unknown_words))
        reasons.append(Reason(f"'{words}' may make it something else", -GOOD))
    reasons += [Reason(f"'{word}' may be short for another word", 0) for word in sorted(meaning.clipped_words)]
    return reasons


def _is_in_a_unit_of_something_else(candidate: ValueCandidate) -> bool:
    """Whether the title's unit is of another kind altogether, as that of a stock in t/ha is."""
    title, measured = candidate.title, candidate.measured
    if not title.unit or title.unit != candidate.stated_unit or factor_to(measured, title.unit):
        return False
    kinds = {unit.kind if unit else None for unit in map(units.listed, (title.unit, measured.unit))}
    return not kinds <= _SHARES


def _why_the_unit_is_unfit(candidate: ValueCandidate) -> str | None:
    title, measured, unit = candidate.title, candidate.measured, candidate.stated_unit
    if measured.name in _BY_VOLUME and "weight" in terms_in(title):
        return f"it is by weight, and {measured.name} is by volume"
    if unit and unit in (title.unit, title.strange_unit) and not factor_to(measured, unit):
        return why_not(measured, unit).partition(". ")[0]
    return None


def _may_be_by_weight(candidate: ValueCandidate) -> bool:
    """Whether a property that is by volume has a title and a unit that would also do for a share by weight."""
    if candidate.measured.name not in _BY_VOLUME or not candidate.meaning.is_clear:
        return False
    unit = units.listed(candidate.stated_unit or "")
    terms = terms_in(candidate.title)
    says_volume = "volume" in terms or (unit is not None and unit.kind == units.BY_VOLUME)
    is_a_defined_name = candidate.title.name == candidate.measured.name or not terms & KNOWN_TERMS  # such as vwc
    return not (says_volume or is_a_defined_name)


def _standing(verdict: ValueVerdict) -> tuple[int, ...]:
    """What makes one of two columns the likelier to be meant, the weightiest first."""
    candidate, meaning = verdict.candidate, verdict.candidate.meaning
    is_of_the_rows_layer = candidate.title.depth is None
    if verdict.is_declared:
        return True, meaning.fit, is_of_the_rows_layer
    evidence = verdict.of_property.sureness, verdict.of_property.weight
    return False, *evidence, is_of_the_rows_layer, bool(candidate.stated_unit), meaning.fit, not meaning.qualifiers


def _among_rivals(verdict: ValueVerdict, verdicts: Sequence[ValueVerdict]) -> ValueVerdict | None:
    """The verdict in view of the other columns of its property. None if one of those leaves it nothing to be."""
    candidate = verdict.candidate
    others = [
        other
        for other in verdicts
        if other is not verdict and other.measured == verdict.measured and other.candidate.texts and not other.is_unfit
    ]
    is_named_clearly_elsewhere = any(other.is_likely and other.candidate.meaning.is_clear for other in others)
    if is_named_clearly_elsewhere and not verdict.is_declared and (verdict.is_unfit or candidate.meaning.loose_name):
        return None if len(candidate.meanings) == 1 else verdict
    if verdict.is_unfit or not candidate.texts or len(candidate.meanings) > 1:
        return verdict
    rivals = [other for other in others if _compete(candidate, other.candidate) and len(other.candidate.meanings) == 1]
    better = [rival for rival in rivals if rival.is_likely and _standing(rival) > _standing(verdict)]
    equal = [rival for rival in rivals if _standing(rival) == _standing(verdict)]
    if better:
        return replace(verdict.doubted(f"{_shown(better)} fits better", Sureness.POSSIBLE), is_declared=False)
    if not verdict.is_likely:
        return verdict
    if equal:
        at_most = Sureness.LIKELY if verdict.is_declared else Sureness.POSSIBLE  # a load keeps those as replicates
        return verdict.doubted(f"{_shown(equal)} fits as well", at_most)
    close = [rival for rival in rivals if rival.candidate.meaning.is_clear and rival.title.depth == verdict.title.depth]
    return verdict.doubted(f"{_shown(close)} may be meant instead", Sureness.LIKELY) if close else verdict


def _compete(first: ValueCandidate, second: ValueCandidate) -> bool:
    """Whether two columns of one property cannot be told apart by their depths, years or particle sizes."""
    only_one_has_depths = (first.title.depth is None) != (second.title.depth is None)
    return only_one_has_depths or (first.is_of_the_same_layer_as(second) and first.title.sizes == second.title.sizes)


def _shown(verdicts: Sequence[ValueVerdict]) -> str:
    return " or ".join(f"'{verdict.title.text}'" for verdict in verdicts[:3])
