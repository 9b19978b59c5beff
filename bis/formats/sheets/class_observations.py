"""Reading the observations of a property that has classes. Their bounds `low` and `high` are infinite."""

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.sheets.batches import Batch
from bis.formats.tables.columns import Columns
from bis.formats.tables.quoting import unquoted
from bis.soil.code_lists import class_of, why_no_class


def read_classes(reader: Columns, batch: Batch, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows in which a batch has a class. A code such as NA or none is a class if the list has it."""
    quantity, measured = batch.quantity, batch.quantity.measured
    if quantity.given:
        raise BisError(f"{measured.name} has classes and no unit. Remove :{quantity.given}.")
    own = quantity.rows_in(reader)
    typed = reader.table.cells[quantity.column].iloc[own]
    typed = typed.map(unquoted) if reader.table.export else typed
    codes = {text: class_of(measured, text) for text in typed.unique() if text and text not in reader.options.missing}
    found = typed.map(codes)
    for text in typed[found.isna().to_numpy() & ~reader.is_empty(quantity.column)[own]].unique():
        reader.blame_cells(own[(typed == text).to_numpy()], quantity.column, why_no_class(measured, text))
    if "sd" in batch.beside:
        has_sd = ~reader.is_empty(batch.beside["sd"])[own]
        reader.blame_cells(own[has_sd], batch.beside["sd"], "is a standard deviation, which a class cannot have")
    is_listed = measured.scale != "munsell"
    if is_listed and (others := [f"'{a}' as {b}" for a, b in codes.items() if b and a.casefold() != b.casefold()]):
        reader.note(f"Classes of {measured.name} read: {listing(others, 12)}.")
    frame = rows.iloc[own].assign(low=-np.inf, high=np.inf, typed=typed, **{"class": found.astype("str")})
    return frame[found.notna() & (frame.site >= 0)]


def class_of_parts(reader: Columns, frame: pd.DataFrame, key: list[str], name: str) -> pd.DataFrame:
    """Give each composite layer the class with the largest share. `typed` keeps those of all its parts."""
    parts = frame[frame.share < 1]
    parts = parts.assign(
        typed=parts.typed + (100 * parts.share).map(" in {:.3g}%".format).astype("str"),
        share=parts.groupby([*key, "class"], dropna=False).share.transform("sum"),
    )
    grouped = parts.sort_values("share", ascending=False, kind="stable").groupby(key, dropna=False, sort=False)
    whole = grouped.first().assign(typed=grouped.typed.agg("; ".join)).reset_index()
    if mixed := int((grouped["class"].nunique() > 1).sum()):
        reader.note(f"In {counted(mixed, 'layer')} the parts differ in {name}, and the largest share counts.")
    return pd.concat([frame[frame.share >= 1], whole], ignore_index=True).drop(columns=["part", "share"])
