"""The options for values that `bis inspect` and the page propose, and their questions on what is not sure."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

from bis.errors import listing
from bis.formats.cells.titles import key_of
from bis.formats.finder.property_titles import Fit
from bis.formats.finder.questions import Answer, Question
from bis.formats.finder.value_verdicts import ValueVerdict
from bis.formats.finder.verdicts import Sureness
from bis.formats.sheets.analytes import analyte_verdicts
from bis.formats.sheets.class_proposals import propose_classes
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.judged_columns import column_verdicts
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.table import Table
from bis.messages import Option, Text, WithCommand, joined
from bis.soil.code_lists import STANDARD
from bis.soil.properties import Property


@dataclass
class _Proposal:
    """The texts for the option `keyword`, which is `value` or `analyte`, and the questions that go with them."""

    keyword: str
    with_units: bool
    texts: list[str] = field(default_factory=list)
    questions: list[Question] = field(default_factory=list)

    def consider(self, verdict: ValueVerdict) -> bool:
        """Take the likeliest answer if it is likely enough, ask about what is not sure, and tell if it was taken."""
        title, name = verdict.title.text, verdict.measured.name
        if not verdict.is_likely:
            names = " or ".join(meaning.measured.name for meaning in verdict.candidate.meanings)
            self._ask(verdict, f"'{title}' is left out. It may be {names}, but {verdict.doubts}.", "If it is, add ")
            return False
        cause = f"'{title}' is taken as {name}, although {verdict.doubts}{_support(verdict)}."
        causes = [] if verdict.of_property.is_sure else [cause]
        unit, units = None, verdict.of_unit.units
        if self.with_units and verdict.of_unit.sureness is Sureness.NO:
            cause = f"'{title}' is left out. It looks like {name}, but {verdict.of_unit.reason}."
            self.questions.append(Question(cause, column=title))
            return False
        if self.with_units and len(units) > 1:
            if verdict.candidate.meaning.fit is not Fit.NAMESAKE or units[0] != verdict.measured.unit:
                self._ask(verdict, f"'{title}' looks like {name}, but its unit is unclear, so it is left out.", "Add ")
                return False
            causes.append(f"'{title}' states no unit, and is taken in {units[0]}. It could also be in {units[1]}.")
        elif self.with_units and units:
            is_the_usual_reading = units[0] == verdict.measured.unit and not _has_rival_units(verdict)
            unit = None if is_the_usual_reading else units[0]
            if verdict.of_unit.sureness < Sureness.SURE and not (is_the_usual_reading and verdict.is_declared):
                causes.append(f"'{title}' states no unit. It is taken in {units[0]}, as {verdict.of_unit.reason}.")
        self.texts.append(f"{name}={_source(title, unit)}")
        if causes:
            answers = [self._answer(name, title, unit) for unit in (units if self.with_units else ()) or [None]]
            self.questions.append(Question(" ".join(causes), column=title, answers=answers))
        return True

    def _answer(self, name: str, title: str, unit: str | None) -> Answer:
        return Answer(f"{name} in {unit}" if unit else name, {self.keyword: (f"{name}={_source(title, unit)}",)})

    def _ask(self, verdict: ValueVerdict, cause: str, lead_in: str) -> None:
        """Ask about a column that is left out, with the options that would take it."""
        title = verdict.title.text
        names = [] if verdict.is_unfit else [meaning.measured.name for meaning in verdict.candidate.meanings]
        readings = [(name, unit) for name in names for unit in verdict.of_unit.units or [None]]
        options = [Option(self.keyword, {name: _source(title, unit)}) for name, unit in readings]
        remedy: Text = lead_in + joined(" or ", options) + "." if options else ""
        answers = [self._answer(name, title, unit) for name, unit in readings]
        self.questions.append(Question(cause, remedy, column=title, answers=answers))


def _source(title: str, unit: str | None) -> str:
    return f"{title}:{unit}" if unit else title


def _has_rival_units(verdict: ValueVerdict) -> bool:
    """Whether the property is about as often given in another unit, so that even its own is worth naming."""
    return verdict.measured.unit in ("g/kg", "mS/m", "mmol/kg")


def _support(verdict: ValueVerdict) -> str:
    """What the neighbours say in its favour. The first reason is always the title."""
    return "".join(f": {reason.text}" for reason in verdict.of_property.reasons[1:] if reason.weight > 0)


def value_options(
    table: Table, properties: dict[str, Property], taken: Collection[int], mapping: Mapping
) -> tuple[tuple[str, ...], list[Question]]:
    """The texts of the option `value` for a polygon map or for spectra, from the columns that are not `taken`."""
    proposal = _Proposal("value", with_units=True)
    for verdict in column_verdicts(table, properties, taken, mapping):
        if verdict.candidate.texts and not verdict.measured.scale:
            proposal.consider(verdict)
    return tuple(dict.fromkeys(proposal.texts)), proposal.questions


def propose_values(
    tables: Sequence[Table],
    layouts: Sequence[Layout],
    mapping: Mapping,
    properties: dict[str, Property],
    with_units: bool = True,
) -> tuple[Mapping, list[Question]]:
    """Complete a mapping with the values that are at least likely. Without `with_units`, no unit is proposed."""
    if mapping.value:
        return mapping, []
    if "analyte" in layouts[-1].roles:
        return _propose_analytes(tables[-1], layouts[-1], mapping, properties, with_units)
    proposal = _Proposal("value", with_units)
    left_although_declared = []
    for table, layout in zip(tables, layouts, strict=True):
        taken = layout.spoken_for() - layout.value_columns()
        for verdict in column_verdicts(table, properties, taken, mapping):
            if verdict.title.depth and layouts[-1].has_depths and not verdict.is_declared:
                verdict = verdict.doubted("its title has other depths than the rows", Sureness.POSSIBLE)
            if verdict.candidate.texts and not proposal.consider(verdict) and verdict.is_taken_unasked:
                left_although_declared.append(verdict.title.text)
        names = _class_properties_for(layout, table is tables[-1]) - {text.partition("=")[0] for text in proposal.texts}
        texts, questions = propose_classes(table, properties, layout.spoken_for() | layout.value_columns(), names)
        proposal.texts += texts
        proposal.questions += questions
    if not proposal.texts:  # a load that is given no values would take these, although they were left out here
        mapping = replace(mapping, ignore=(*mapping.ignore, *left_although_declared))
    return replace(mapping, value=tuple(dict.fromkeys(proposal.texts))), proposal.questions


def _class_properties_for(layout: Layout, holds_the_layers: bool) -> set[str]:
    """The standard lists that a table may have: a table of sites has none of a layer, and a lab's none of a profile."""
    return {
        name
        for name, measured in STANDARD.items()
        if (not layout.is_by_number if measured.whole_profile else holds_the_layers)
    }


def _propose_analytes(
    table: Table, layout: Layout, mapping: Mapping, properties: dict[str, Property], with_units: bool
) -> tuple[Mapping, list[Question]]:
    """Name the analytes that are likely and leave out the others, since a load refuses any that it is not sure of."""
    analyte_column, result_column = layout.roles["analyte"], layout.roles["result"]
    verdicts = analyte_verdicts(table, analyte_column, result_column, properties, mapping)
    read_names = {batch.quantity.unit_option.takes for batch in layout.batches}
    ignored_keys = set(map(key_of, mapping.ignore))
    proposal = _Proposal("analyte", with_units)
    left_out, unknown = [], []
    for name, verdict in verdicts.items():
        is_read = name in read_names
        is_settled = is_read and (bool(mapping.analyte or table.export) or not verdict or not verdict.of_unit.units)
        if key_of(name) in ignored_keys or is_settled:
            continue
        if verdict is None:
            unknown.append(name)
        elif not proposal.consider(verdict):
            left_out.append(name)
    if unknown:
        remedy = "Say which one is with " + Option("analyte", {"PROPERTY": "NAME"}) + ", or add it "
        cause = f"These analytes are no known property, and are left out: {listing(unknown, 30)}."
        proposal.questions.append(Question(cause, remedy + WithCommand("property add") + "."))
    if not proposal.texts and read_names <= set(left_out):  # nothing would be loaded, so the faults say more
        return mapping, []
    # The option leaves out a column of that name too, such as y for yttrium. Such an analyte stays a fault.
    ignore = (*mapping.ignore, *(name for name in (*left_out, *unknown) if not table.matches(name)))
    return replace(mapping, analyte=(*mapping.analyte, *proposal.texts), ignore=ignore), proposal.questions
