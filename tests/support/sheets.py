"""Reading a sheet as a load would, without a database, for tests that try many spellings."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from bis.errors import BisError
from bis.formats.sheets.field_data import read_field_data
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.table_files import read_table
from bis.messages import COMMAND_LINE
from bis.soil.catalogue import BUILT_IN

AT = "200000,500000"


@dataclass
class Read:
    rows: pd.DataFrame
    sites: pd.DataFrame
    horizons: pd.DataFrame
    said: str

    @property
    def values(self):
        """In the order of site, property and depth. A value below a limit is minus that limit."""
        return list(np.where(self.rows.low == -np.inf, -self.rows.high, self.rows.low))

    @property
    def layers(self):
        return [
            tuple(None if pd.isna(number) else number for number in row)
            for row in self.rows[["top_cm", "bottom_cm", "low"]].to_numpy()
        ]

    @property
    def places(self):
        return self.sites[["x", "y"]].to_numpy().ravel().tolist()


def read(path, content=None, profiles=False, srid=28992, properties=BUILT_IN, **options):
    """What would be stored. An option that can be repeated takes one text or a list."""
    if content is not None:
        path = path / "sheet.csv"
        path.write_text(content)
    for name, given in options.items():
        if getattr(Mapping, name) == ():
            options[name] = (given,) if isinstance(given, str) else tuple(given)
    mapping = Mapping(**options)
    table = read_table(path, mapping, mapping.wanted(list(properties)))
    data = read_field_data([table], mapping, "s", properties, srid, profiles)
    data.ledger.refuse_if_any()
    columns = [
        "site",
        "property",
        "observed_on",
        "date_precision",
        "top_cm",
        "bottom_cm",
        "low",
        "high",
        "lab_method",
        "typed",
        "sd",
        "analysed_on",
    ]
    frames = [frame.assign(property=frame.attrs["property"]) for frame in data.observations]
    rows = pd.concat(frames or [pd.DataFrame()], ignore_index=True).reindex(columns=columns)
    rows["site"] = rows.site.map(data.sites.set_index("site").name)
    rows = rows.sort_values(["site", "property", "observed_on", "top_cm"], ignore_index=True)
    notes = "\n".join(note.said(COMMAND_LINE) for note in data.notes)
    return Read(rows, data.sites.sort_values("name"), data.horizons, notes)


def refusal(path, content=None, **options):
    """The message with which a sheet is refused."""
    with pytest.raises(BisError) as raised:
        read(path, content, **options)
    return raised.value.note.said(COMMAND_LINE)
