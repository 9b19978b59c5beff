"""Several results of one property for one site, date and depth: numbering them as replicates, or refusing them."""

import re
from string import ascii_uppercase

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.sheets.agreement import LAYER
from bis.formats.sheets.batches import Batch
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.columns import Columns
from bis.messages import Note, Option
from bis.stats.arrays import Integers

_NUMBER_OF_LETTER = {letter: number for number, letter in enumerate(ascii_uppercase, start=1)}
_HINT_OF_DEPTH_OR_YEAR = re.compile(r"(?i)[1-9]\d+|top|sub|deep|upper|lower")


def key_columns(frame: pd.DataFrame) -> list[str]:
    """The columns that tell one observation of a property from another, as far as the frame has them."""
    return [column for column in (*LAYER, "aliquot", "lab_method", "replicate") if column in frame]


def result_columns(frame: pd.DataFrame) -> list[str]:
    """The columns that hold what was observed."""
    return ["class"] if "class" in frame else ["low", "high"]


def replicate_numbers(reader: Columns, column: int) -> Integers:
    """Read a column that numbers the replicates as 1, 2, 3 or as A, B, C. An empty cell is the first."""
    cells = reader.text(column).fillna("1").str.upper().str.replace(r"\.0+$", "", regex=True)
    from_digits = pd.to_numeric(cells.where(cells.str.fullmatch(r"[0-9]{1,6}")))
    numbers = from_digits.fillna(cells.map(_NUMBER_OF_LETTER)).to_numpy(float)
    reader.blame_cells(np.isnan(numbers), column, "does not number a replicate.", "Write 1, 2, 3 or A, B, C.")
    return np.nan_to_num(numbers, nan=1).astype(int)


def are_replicates(
    reader: Columns, layout: Layout, batches: list[Batch], frame: pd.DataFrame, mapping: Mapping
) -> bool:
    """Whether a property's several columns hold replicates. Titles that hint at depths or years are refused."""
    if len(batches) == 1 or batches[0].is_analyte:
        return False
    titles = [batch.title for batch in batches]
    is_dated_by_titles = frame.observed_on.nunique() > 1 and not layout.has_dates
    subjects = {(title.depth, title.sizes, is_dated_by_titles and title.year) for title in titles}
    only_some_have_depths = len({title.depth is None for title in titles}) > 1
    if len(subjects) == len(titles) and not only_some_have_depths:
        return False
    shown, name = listing(title.text for title in titles), batches[0].measured.name
    hints = {tuple(_HINT_OF_DEPTH_OR_YEAR.findall(title.text)) for title in titles}
    if (only_some_have_depths or len(hints) > len(subjects)) and not mapping.replicates:
        one_by_one = "Load each by itself with " + Option("depth", "TOP-BOTTOM") + " or " + Option("date")
        raise BisError(
            f"The columns {shown} all hold {name}, and could be other depths or dates, or replicates.",
            one_by_one + ", or keep them as replicates with " + Option("replicates", True) + ".",
        )
    reader.note(Note(f"The columns {shown} are stored as replicates of {name}."))
    return True


def numbered(reader: Columns, frame: pd.DataFrame, name: str, repeats_are_replicates: bool) -> pd.DataFrame:
    """Number the replicates by their values, so that the order of the rows does not matter, or refuse them."""
    key = key_columns(frame)
    if not frame.duplicated(key).any():
        return frame
    if repeats_are_replicates and "replicate" not in frame:
        frame = frame.sort_values(result_columns(frame), kind="stable")
        return frame.assign(replicate=frame.groupby(key, dropna=False).cumcount() + 1).sort_values("row")
    distinct = frame.drop_duplicates([*key, *result_columns(frame)])
    if len(distinct) < len(frame):
        repeats = counted(len(frame) - len(distinct), "row")
        cause = f"{repeats} repeated an earlier value of {name} at the same site and counted once."
        reader.note(Note(cause, Option("replicates", True) + " keeps such rows."))
    firsts = distinct.groupby(key, dropna=False)[["row", "typed"]].transform("first")
    clashes = distinct.duplicated(key)
    is_told = clashes
    if "top_cm" in frame:  # rows whose depths could not be read are not known to be of one layer
        faulty_rows = [row for entry in reader.ledger.entries for row in entry.rows.tolist()]
        is_told = clashes & ~(distinct.top_cm.isna() & distinct.row.isin(faulty_rows))
    later, earlier = distinct[is_told], firsts[is_told]
    remedy = "Correct the id, or keep both with " + Option("replicates", True) + "."
    for row, typed, first_row, first_typed in zip(later.row, later.typed, earlier.row, earlier.typed, strict=True):
        both = f"{name} is '{typed}' here and '{first_typed}' in row {reader.ledger.number(first_row)}"
        reader.ledger.add([row], None, f"{both}, with the same id, date and depth.", remedy)
    return distinct[~clashes]


def numbered_across_samples(frame: pd.DataFrame) -> pd.DataFrame:
    """Number on through the samples of one layer, whose results are replicates of each other."""
    key = [column for column in key_columns(frame) if column != "aliquot"]
    if "aliquot" not in frame or not frame.duplicated(key).any():
        return frame
    layer = [column for column in key if column != "replicate"]
    frame = frame.assign(replicate=frame.get("replicate", 1), repeats_a_number=frame.duplicated(key))
    frame = frame.sort_values(["aliquot", "replicate"], kind="stable")
    by_layer = frame.groupby(layer, dropna=False)
    frame["replicate"] = frame.replicate.mask(by_layer["repeats_a_number"].transform("any"), by_layer.cumcount() + 1)
    return frame.drop(columns="repeats_a_number").sort_values("row")
