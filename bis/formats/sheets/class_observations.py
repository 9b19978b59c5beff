"""Reading the observations of a property that has classes. Their bounds `low` and `high` are infinite."""

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.cells.cell_faults import quoting_cell
from bis.formats.sheets.batches import Batch
from bis.formats.sheets.colour_columns import whole_colours
from bis.formats.tables.column_notes import LayoutNote
from bis.formats.tables.columns import Columns
from bis.formats.tables.quoting import unquoted
from bis.messages import Note
from bis.soil.code_lists import classes_of, why_no_class


def read_classes(reader: Columns, batch: Batch, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows in which a batch has a class. A code such as NA or none is a class if the list has it."""
    measured, column = batch.measured, batch.column
    if batch.quantity.given:
        raise BisError(f"{measured.name} has classes and no unit.", f"Remove :{batch.quantity.given}.")
    positions = batch.quantity.rows_in(reader)
    colours = whole_colours(reader, batch)
    typed = (reader.table.cells[column] if colours is None else colours).iloc[positions]
    is_empty = reader.is_empty(column) if colours is None else (colours == "").to_numpy()
    if reader.table.export:
        typed = typed.map(unquoted)
    texts = [text for text in typed.unique() if text and text not in reader.options.missing]
    class_by_text = classes_of(measured, texts)
    classes = typed.map(class_by_text)
    is_unknown = classes.isna().to_numpy() & ~is_empty[positions]
    for text in typed[is_unknown].unique():
        reason = why_no_class(measured, text)
        reader.blame(positions[(typed == text).to_numpy()], column, quoting_cell(text, reason.cause), reason.remedy)
    if "sd" in batch.beside:
        has_sd = ~reader.is_empty(batch.beside["sd"])[positions]
        reader.blame_cells(positions[has_sd], batch.beside["sd"], "is a standard deviation, which a class cannot have.")
    synonyms = [
        f"'{text}' as {code}" for text, code in class_by_text.items() if code and text.casefold() != code.casefold()
    ]
    if synonyms and measured.scale != "munsell":
        reader.note(LayoutNote(f"Classes of {measured.name} read: {listing(synonyms, 12)}."))
    frame = rows.iloc[positions].assign(low=-np.inf, high=np.inf, typed=typed, **{"class": classes.astype("str")})
    return frame[classes.notna() & (frame.site >= 0)]


def class_of_parts(reader: Columns, frame: pd.DataFrame, key: list[str], name: str) -> pd.DataFrame:
    """Give each composite layer the class with the largest share. `typed` keeps those of all its parts."""
    parts = frame[frame.share < 1]
    parts = parts.assign(
        typed=parts.typed + (100 * parts.share).map(" in {:.3g}%".format).astype("str"),
        share=parts.groupby([*key, "class"], dropna=False).share.transform("sum"),
    )
    grouped = parts.sort_values("share", ascending=False, kind="stable").groupby(key, dropna=False, sort=False)
    layers = grouped.first().assign(typed=grouped.typed.agg("; ".join)).reset_index()
    if mixed_count := int((grouped["class"].nunique() > 1).sum()):
        reader.note(
            Note(f"In {counted(mixed_count, 'layer')} the parts differ in {name}, and the largest share counts.")
        )
    return pd.concat([frame[frame.share >= 1], layers], ignore_index=True).drop(columns=["part", "share"])
