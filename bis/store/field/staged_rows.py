"""The first step of a load: its rows are copied to temporary tables, and its sites are looked up.

The tables are `new_site`, `new_profile`, `new_horizon`, `new_aliquot` and `new_observation`. In each, `site` is the
load's number for the site and `row` is the ledger's row. The table `known` has the `site_id` of each stored `site`.
In the queries on them, `s` is a staged row and `t` a stored one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from psycopg import sql

from bis import progress
from bis.formats.sheets.agreement import same_place_m
from bis.formats.sheets.field_data import FieldData, labels_of
from bis.stats.arrays import Mask
from bis.store.bulk import copy_in
from bis.store.database import Database, Row

_VISIT_COLUMNS = "site integer, row integer, observed_on date, date_precision text"
_LAYER_COLUMNS = f"{_VISIT_COLUMNS}, top_cm float8, bottom_cm float8"
_COLUMNS_BY_TABLE = {
    "new_site": """
        site integer, row integer, survey text, name text, x float8, y float8,
        delivered_x float8, delivered_y float8, delivered_crs text, accuracy_m float8,
        stratum text, primary_unit text, outcome text, labels jsonb""",
    "new_profile": f"{_VISIT_COLUMNS}, soil_code text",
    "new_horizon": f"{_LAYER_COLUMNS}, designation text, texture text, peat_type text, is_peat boolean, parts text",
    "new_aliquot": f"{_LAYER_COLUMNS}, name text, storage text",
    "new_observation": f"""
        {_LAYER_COLUMNS}, property_id integer, low float8, high float8, sd float8,
        lab_method text, replicate integer, typed text, typed_unit text, class text,
        aliquot text, lab text, analysed_on date, lab_batch text""",
}
_STAGED_TABLES = ", ".join(_COLUMNS_BY_TABLE)

SAME_DAY = "coalesce(t.observed_on, 'infinity') = coalesce(s.observed_on, 'infinity')"
SAME_DEPTHS = "(t.top_cm, t.bottom_cm) IS NOT DISTINCT FROM (s.top_cm, s.bottom_cm)"
OVERLAPS_WITH_OTHER_DEPTHS = """
    t.profile_id = s.profile_id
    AND t.top_cm < coalesce(s.bottom_cm, 'Infinity') AND s.top_cm < coalesce(t.bottom_cm, 'Infinity')
    AND (t.top_cm, t.bottom_cm) IS DISTINCT FROM (s.top_cm, s.bottom_cm)"""
METRES_MOVED = "sqrt((ST_X(t.geom) - s.x) ^ 2 + (ST_Y(t.geom) - s.y) ^ 2)"


@dataclass(frozen=True)
class Match:
    """The query for a table's `staged` rows, when one `is_same_row` as a stored one, and the `columns` to compare."""

    table: str
    staged: str
    is_same_row: str
    columns: tuple[str, ...]

    @property
    def pairs(self) -> str:
        """SQL for a FROM clause: each staged row `s` with its stored row `t`."""
        return f"({self.staged}) s JOIN bis.{self.table} t ON {self.is_same_row}"


SITES = Match(
    "site",
    "SELECT * FROM new_site JOIN known USING (site)",
    "t.id = s.site_id",
    ("accuracy_m", "stratum", "primary_unit", "outcome"),
)
PROFILES = Match(
    "profile",
    "SELECT * FROM new_profile JOIN known USING (site)",
    f"t.site_id = s.site_id AND {SAME_DAY}",
    ("soil_code",),
)
HORIZONS = Match(
    "horizon",
    f"""SELECT s.*, t.id AS profile_id
        FROM (SELECT * FROM new_horizon JOIN known USING (site)) s
        JOIN bis.profile t ON {PROFILES.is_same_row}""",
    "t.profile_id = s.profile_id AND t.top_cm = s.top_cm AND t.bottom_cm IS NOT DISTINCT FROM s.bottom_cm",
    ("designation", "texture", "peat_type", "is_peat", "parts"),
)
ALIQUOTS = Match(
    "aliquot",
    "SELECT * FROM new_aliquot JOIN known USING (site)",
    "t.site_id = s.site_id AND t.name = s.name",
    ("storage",),  # its site, date and depths are compared by `moved_aliquots`
)


class StagedRows:
    """The rows of `data` that have no fault, in temporary tables. Use it inside the revision numbered `revision`."""

    def __init__(self, database: Database, data: FieldData, revision: int, replace: bool) -> None:
        self.database = database
        self.data = data
        self.revision = revision
        self.replace = replace
        self.meets_stored_rows = False
        """Whether a stored site or a stored sample's number may recur in the load."""
        self.is_text_file = any(table.separator for table in data.ledger.tables)
        # An empty cell leaves the stored value as it is. But in an export that replaces what is stored, it was emptied.
        self.empties_cells = replace and data.export
        self._values: dict[str, object] = {
            "srid": database.srid,
            "revision": revision,
            "same_place_m": same_place_m(data.ledger),
            "has_numbered_replicates": data.numbered_replicates,
            "is_export": data.export,
            "is_lab_report": data.is_lab_report,
            "replaces": replace,
            "is_text_file": self.is_text_file,
            "labels": [str(title).removeprefix("label ") for title in data.sites.filter(regex="^label ")],
            "empties_cells": self.empties_cells,
            "empties_sd": self.empties_cells and all("sd" in frame for frame in data.observations),
        }
        self.execute("SET LOCAL work_mem = '128MB'")
        for table, columns in _COLUMNS_BY_TABLE.items():  # a load of several parts has made them already
            self.execute(f"CREATE TEMP TABLE IF NOT EXISTS {table} ({columns}) ON COMMIT DROP")
        self.execute("CREATE TEMP TABLE IF NOT EXISTS known (site integer, site_id integer) ON COMMIT DROP")

    def execute(self, statement: str) -> int:
        """Run a statement, which may use any of the load's named values. Returns its number of rows."""
        return self.database.execute(statement, self._values).rowcount

    def rows_as(self, row_type: type[Row], query: str) -> list[Row]:
        """The rows of a query that may use the load's named values."""
        return self.database.rows_as(row_type, query, self._values)

    def texts(self, query: str) -> list[str]:
        """The one column of a query that may use the load's named values."""
        return self.database.column(query, self._values)

    def value(self, query: str) -> Any:
        """The one value of a query that may use the load's named values."""
        return self.database.value(query, self._values)

    @property
    def needs_comparing(self) -> bool:
        """Whether more than the sites is staged. Other data is copied straight to its tables."""
        return self.meets_stored_rows or self.data.export

    def columns_in_file(self, match: Match) -> list[str]:
        """Those of a table's compared columns that the file has."""
        data = self.data
        frames = {SITES: data.sites, PROFILES: data.profiles, HORIZONS: data.horizons, ALIQUOTS: data.aliquots}
        return [column for column in match.columns if column in frames[match]]

    def fill(self) -> None:
        """Copy the rows without faults to the temporary tables, in place of those that are there."""
        data = self.data
        is_kept = data.ledger.kept()
        self.execute(f"TRUNCATE known, {_STAGED_TABLES}")
        sites = data.sites[np.isin(data.sites.site, data.ledger.site[is_kept])]
        sites = sites.drop(columns=sites.filter(regex="^label ").columns).assign(labels=labels_of(sites))
        copy_in(self.database, sql.Identifier("new_site"), sites)
        self.execute("ANALYZE new_site")
        self.meets_stored_rows = self.find_sites() > 0 or (len(data.aliquots) > 0 and self._surveys_have_aliquots())
        if not self.needs_comparing:
            return
        frames = [("new_profile", data.profiles), ("new_horizon", data.horizons), ("new_aliquot", data.aliquots)]
        frames += [("new_observation", frame) for frame in data.observations]
        for table, frame in progress.track(frames, "Sending rows", len(frames)):
            if len(frame):
                self._copy(table, frame, is_kept)
        self.execute(f"ANALYZE {_STAGED_TABLES}")

    def _surveys_have_aliquots(self) -> bool:
        query = "SELECT EXISTS (SELECT FROM report.aliquot WHERE survey IN (SELECT survey FROM new_site))"
        return bool(self.value(query))

    def _copy(self, table: str, frame: pd.DataFrame, is_kept: Mask) -> None:
        rows = frame if is_kept.all() else frame[is_kept[frame.row]]
        if table == "new_observation":
            property_id = self.database.value("SELECT bis.property_id(%s)", [frame.attrs["property"]])
            rows = rows.assign(property_id=property_id)
        copy_in(self.database, sql.Identifier(table), rows)

    def find_sites(self) -> int:
        """Fill the table `known` with the staged sites that are stored, and count them."""
        self.execute("TRUNCATE known")
        site_count = self.execute("""
            INSERT INTO known
            SELECT s.site, t.id
            FROM new_site s
            JOIN bis.survey v ON v.name = s.survey
            JOIN bis.site t ON t.survey_id = v.id AND t.name = s.name""")
        self.execute("ANALYZE known")
        return site_count
