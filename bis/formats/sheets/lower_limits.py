"""Depths and thicknesses that are lower limits, by the option `above_when` or by the sheet's own remarks.

A plain remark such as 'bottom not reached' is taken. One such as 'refusal' is a fault until the option answers it.
"""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from bis.errors import listing
from bis.formats.cells.base_remarks import Remark, Sought, remark_in, remarks_by_answer
from bis.formats.finder.questions import Answer, Question
from bis.formats.sheets.agreement import VISIT
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.columns import Columns
from bis.messages import AddOption, Note, Option, Text, Words
from bis.soil import units
from bis.soil.properties import Property

_SOUGHT = {"bedrock_depth": Sought.ROCK, "highest_water_table": Sought.WATER, "lowest_water_table": Sought.WATER}
"""Any other depth or thickness runs down to a base."""
_MAY_BE_A_REMARK = r"[ >≥+]|^\D+$"  # which leaves out numbers and most ids
_TEXT_IN_OPTION = re.compile(r'\s*(?:"(.*?)"\s*(?=,|$)|([^,]+))')
_REMARK_COLUMNS = ["position", "column", "clause", "is_sure"]
_ALL_EXACT = Answer("They are exact", {"above_when": ""})


class LimitsQuestion(Question):
    """Asks whether some depths are lower limits. Its first answer says that they are."""


def with_lower_limits(mapping: Mapping, notes: Iterable[Note]) -> tuple[Mapping, list[Question]]:
    """For `bis inspect`: the mapping that reads remarks as lower limits, by the notes of a reading without it."""
    questions: list[Question] = [note for note in notes if isinstance(note, LimitsQuestion)]
    if not questions:
        return mapping, []
    return replace(mapping, above_when=str(questions[0].answers[0].options["above_when"])), questions


def mark_lower_limits(reader: Columns, layout: Layout, frames: list[pd.DataFrame], mapping: Mapping) -> None:
    """Open the upper bound of the values that are lower limits. There is a frame for each of the layout's batches."""
    properties = [batch.measured for batch in layout.batches]
    remarks_by_batch = _remarks_on_depths(reader, layout, properties, frames)
    remarked = [position for remarks in remarks_by_batch.values() for position in remarks.position]
    is_chosen = _meets_option(reader, layout, mapping)
    for number, (measured, frame) in enumerate(zip(properties, frames, strict=True)):
        remarks = remarks_by_batch.get(number)
        if measured.scale or (remarks is None and not measured.whole_profile):
            continue
        is_limit = is_chosen[frame.index] & ~frame.index.isin(remarked)
        if remarks is not None:
            is_plain = remarks.is_sure & (mapping.above_when != "")
            is_limit |= frame.index.isin(remarks.position[is_plain | is_chosen[remarks.position].to_numpy()])
        if (
            "top_cm" in frame and is_limit.any()
        ):  # the same depth stands on the row of each horizon, and the remark on one of them
            is_limit = is_limit.groupby([frame[key] for key in (*VISIT, "low")], dropna=False).transform("any")
        was_open = frame.high == np.inf
        frame.loc[is_limit & (frame.low > -np.inf), "high"] = np.inf
        if remarks is not None:
            unanswered = remarks[~(was_open | is_chosen[frame.index])[remarks.position].to_numpy()]
            _tell(reader, layout, mapping, measured, remarks, unanswered, is_limit)


def _remarks_on_depths(
    reader: Columns, layout: Layout, properties: list[Property], frames: list[pd.DataFrame]
) -> dict[int, pd.DataFrame]:
    """The remarks on each batch of depths, by its number. Of a row's depths, the probe ended at the deepest."""
    lows_cm = {
        number: frames[number].low * units.required_factor(measured.unit, "cm", "depths")
        for number, measured in enumerate(properties)
        if _is_a_depth(measured, frames[number])
    }
    sought_in = {number: _SOUGHT.get(properties[number].name, Sought.BASE) for number in lows_cm}
    probed_cm = {number: low_cm for number, low_cm in lows_cm.items() if sought_in[number] is not Sought.WATER}
    deepest_cm = pd.DataFrame(probed_cm, reader.every).max(axis=1)
    remarks_by_batch = {}
    for number, low_cm in lows_cm.items():
        sought = sought_in[number]
        may_be_meant = (low_cm > -np.inf) & ((low_cm >= deepest_cm[low_cm.index]) | (sought is Sought.WATER))
        frame = frames[number][may_be_meant]
        remarks_by_batch[number] = _remarks_beside(reader, layout, sought, frame, low_cm[may_be_meant])
    return remarks_by_batch


def _is_a_depth(measured: Property, frame: pd.DataFrame) -> bool:
    unit = units.listed(measured.unit)
    is_a_length = unit is not None and unit.kind == units.LENGTH
    return is_a_length and (measured.whole_profile or ("top_cm" not in frame and measured.unit in ("cm", "m")))


def _meets_option(reader: Columns, layout: Layout, mapping: Mapping) -> pd.Series:
    is_met = pd.Series(False, reader.every)
    if "above_when" in layout.roles and mapping.above_when:
        cells = reader.table.cells[layout.roles["above_when"]].str.lower()
        for whole_cell, mention in _TEXT_IN_OPTION.findall(mapping.above_when.partition("=")[2].lower()):
            is_met |= cells.str.contains(mention.strip(), regex=False) if mention.strip() else cells == whole_cell
    return is_met


def _remarks_beside(
    reader: Columns, layout: Layout, sought: Sought, frame: pd.DataFrame, low_cm: pd.Series
) -> pd.DataFrame:
    """A row for each remark on one of these depths. The labels of an export were judged when they were loaded."""
    table = reader.table
    used_otherwise = layout.used() - {*layout.labels.values(), layout.roles.get("above_when")}
    rows = []
    for column in [] if table.export else sorted(set(range(len(table.titles))) - used_otherwise):
        cells = table.cells[column][frame.index].str.lower()
        by_text = remarks_by_answer(table.header[column], sought)
        for text in cells[cells.str.contains(_MAY_BE_A_REMARK)].unique():
            remark = by_text.get(text) or remark_in(text, sought)
            if remark and _is_about(remark, low_cm[cells.index[cells == text]]):
                by_text[text] = remark
        for position, text in cells[cells.isin(by_text)].items():
            rows.append((position, column, by_text[text].clause, by_text[text].is_sure))
    remarks = pd.DataFrame(rows, columns=_REMARK_COLUMNS).astype({"position": int, "is_sure": bool})
    if "top_cm" in frame:  # on a layer that lies deeper, the remark may be about that layer
        layer_end_cm = frame.bottom_cm.fillna(frame.top_cm + 1)  # one with an open bottom has some thickness
        remarks["is_sure"] &= ~(low_cm < layer_end_cm)[remarks.position].to_numpy()
    return remarks


def _is_about(remark: Remark, depths_cm: pd.Series) -> bool:
    """Whether the number in a remark, if it has one, is these depths in mm, cm or m."""
    if remark.number is None:
        return True
    return bool(np.isclose(depths_cm.to_numpy()[:, None], remark.number * np.array([0.1, 1, 100])).any(axis=1).all())


def _option_text(reader: Columns, remarks: pd.DataFrame) -> str:
    """The text of `above_when` that picks just these remarks, which stand in one column."""
    column = remarks.column.iloc[0]
    cells = reader.table.cells[column].str.lower()
    remarked_cells = cells[remarks.position]
    other_cells = cells[~cells.isin(remarked_cells)].drop_duplicates()
    texts = []
    for cell, clause in dict(zip(remarked_cells, remarks.clause, strict=True)).items():
        is_telling = not re.search('[,"]', clause) and not other_cells.str.contains(clause, regex=False).any()
        texts.append(clause if is_telling else f'"{cell}"')
    return f"{reader.table.header[column]}={','.join(dict.fromkeys(texts))}"


def _quoted(reader: Columns, remarks: pd.DataFrame) -> str:
    """Where some remarks of one column stand, and what they say."""
    table, column = reader.table, remarks.column.iloc[0]
    texts = listing((f"'{text}'" for text in table.cells[column][remarks.position].unique()), 3)
    return f"'{table.header[column]}' says {texts} in row {listing(table.rows[remarks.position], 5)}"


def _tell(
    reader: Columns,
    layout: Layout,
    mapping: Mapping,
    measured: Property,
    remarks: pd.DataFrame,
    unanswered: pd.DataFrame,
    is_limit: pd.Series,
) -> None:
    """Say what was made of the remarks that the option does not pick, and record a fault for those that are unclear."""
    unanswered = unanswered.assign(is_limit=is_limit[unanswered.position].to_numpy())
    # A column with unclear remarks comes first, as the option can name only one.
    for column in unanswered.sort_values("is_limit", kind="stable").column.unique():
        in_column = unanswered[unanswered.column == column]
        taken, left = in_column[in_column.is_limit], in_column[~in_column.is_limit]
        as_limits = _option_text(reader, remarks[remarks.column == column])
        if_exact = "If it is exact, " + AddOption("above_when", "") + "."
        if mapping.above_when is None:
            verb = "may be" if len(left) else "is read as"
            cause = f"{_quoted(reader, in_column)}, so {measured.name} {verb} a lower limit there."
            remedy: Text = Option("above_when", as_limits) + " reads it so. " + if_exact
            answers = [Answer("They are lower limits", {"above_when": as_limits}), _ALL_EXACT]
            reader.note(LimitsQuestion(cause, remedy, answers=answers))
        elif len(taken):
            reader.note(Note(f"{_quoted(reader, taken)}, so {measured.name} is read as a lower limit there too."))
        if not len(left):
            continue
        if mapping.above_when == "" or column == layout.roles.get("above_when"):
            reader.note(Note.warning(f"{_quoted(reader, left)}, and {measured.name} is read as exact, as asked."))
            continue
        remedy = "If so, " + AddOption("above_when", as_limits) + ". " + _if_exact(reader, in_column)
        if mapping.above_when:
            remedy = "If so, write it with >, as in >120. If not, reword the remark."
        reader.blame_cells(left.position.to_numpy(), column, f"may mean that {measured.name} is a lower limit.", remedy)


def _if_exact(reader: Columns, remarks: pd.DataFrame) -> Words:
    """The option that leaves the unclear remarks of a column exact, and keeps the plain ones."""
    plain = remarks[remarks.is_limit]
    return "If not, " + AddOption("above_when", _option_text(reader, plain) if len(plain) else "") + "."
