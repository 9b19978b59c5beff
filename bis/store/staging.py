"""Field data on its way in: copied to temporary tables, compared with what is stored, then merged in bulk.

An empty cell in a staged row leaves the stored value as it is. A cell that contradicts a stored value is a conflict.
In an export that replaces what is stored, an empty cell was emptied, and so empties the stored one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from psycopg import sql

from bis import progress
from bis.errors import counted, listing
from bis.formats.sheets.agreement import same_place_m
from bis.formats.sheets.field_data import FieldData, labels_of
from bis.stats.arrays import Mask
from bis.store.bulk import copy_in
from bis.store.corrections import spreadsheet_changes as staged_edits
from bis.store.database import Database
from bis.store.field.new_sites import copy_data

_VISIT = "site integer, row integer, observed_on date, date_precision text"
_LAYER = f"{_VISIT}, top_cm float8, bottom_cm float8"
_STAGED = {
    "site": """
        site integer, row integer, survey text, name text, x float8, y float8,
        delivered_x float8, delivered_y float8, delivered_crs text, accuracy_m float8,
        stratum text, primary_unit text, outcome text, labels jsonb""",
    "profile": f"{_VISIT}, soil_code text",
    "horizon": f"{_LAYER}, designation text, texture text, peat_type text, is_peat boolean, parts text",
    "aliquot": f"{_LAYER}, name text, storage text",
    "observation": f"""
        {_LAYER}, property_id integer, low float8, high float8, sd float8,
        lab_method text, replicate integer, typed text, typed_unit text, class text""",
}
_REPLACE = "Correct it, or add --replace to overrule what is stored"
_SAME_DAY = "coalesce(t.observed_on, 'infinity') = coalesce(s.observed_on, 'infinity')"
_OBSERVATION = "site_id, property_id, observed_on, top_cm, bottom_cm, lab_method, numbered"


@dataclass(frozen=True)
class _Merge:
    """How the staged rows `s` of a table are matched to its stored rows `t`, and which columns are compared."""

    table: str
    staged: str
    match: str
    columns: tuple[str, ...]


_WITH_SITE = "SELECT * FROM new_{} JOIN known USING (site)"
_SITE_COLUMNS = ("accuracy_m", "stratum", "primary_unit", "outcome")
_SITE = _Merge("site", _WITH_SITE.format("site"), "t.id = s.site_id", _SITE_COLUMNS)
_PROFILE = _Merge("profile", _WITH_SITE.format("profile"), f"t.site_id = s.site_id AND {_SAME_DAY}", ("soil_code",))
_HORIZON = _Merge(
    "horizon",
    f"""SELECT s.*, t.id AS profile_id
        FROM ({_WITH_SITE.format("horizon")}) s
        JOIN bis.profile t ON {_PROFILE.match}""",
    "t.profile_id = s.profile_id AND t.top_cm = s.top_cm AND t.bottom_cm IS NOT DISTINCT FROM s.bottom_cm",
    ("designation", "texture", "peat_type", "is_peat", "parts"),
)
_ALIQUOT = _Merge(
    "aliquot",
    _WITH_SITE.format("aliquot"),
    "t.site_id = s.site_id AND t.name = s.name",
    ("observed_on", "top_cm", "bottom_cm", "storage"),
)
_OVERLAP = """
    t.profile_id = s.profile_id
    AND t.top_cm < coalesce(s.bottom_cm, 'Infinity') AND s.top_cm < coalesce(t.bottom_cm, 'Infinity')
    AND (t.top_cm, t.bottom_cm) IS DISTINCT FROM (s.top_cm, s.bottom_cm)"""
_MOVED = "sqrt((ST_X(t.geom) - s.x) ^ 2 + (ST_Y(t.geom) - s.y) ^ 2)"


class Staging:
    """The rows of `data` that have no fault, in temporary tables. Use it inside the revision numbered `revision`."""

    def __init__(self, database: Database, data: FieldData, revision: int, replace: bool) -> None:
        self.database, self.data, self.replace = database, data, replace
        self._rounded = 0
        self._values: dict[str, Any] = {
            "srid": database.srid,
            "revision": revision,
            "near": same_place_m(data.ledger),
            "numbered": data.numbered_replicates,
            "is_export": data.export,
            "is_text": any(table.separator for table in data.ledger.tables),
            "labels": [title.removeprefix("label ") for title in data.sites.filter(regex="^label ")],
            "empties_sd": replace and data.export and all("sd" in frame for frame in data.observations),
        }
        self._execute("SET LOCAL work_mem = '128MB'")
        for name, columns in _STAGED.items():  # a load of several parts has made them already
            self._execute(f"CREATE TEMP TABLE IF NOT EXISTS new_{name} ({columns}) ON COMMIT DROP")
        self._execute("CREATE TEMP TABLE IF NOT EXISTS known (site integer, site_id integer) ON COMMIT DROP")
        self.fill()

    def _execute(self, statement: str) -> Any:
        """Run a statement, which may use any of the load's named values."""
        return self.database.execute(statement, self._values)

    def fill(self) -> None:
        """Copy the rows without faults to the temporary tables. Call it again after more faults have been found."""
        data, kept = self.data, self.data.ledger.kept()
        self._execute(f"TRUNCATE known, {', '.join(f'new_{name}' for name in _STAGED)}")
        sites = data.sites[np.isin(data.sites.site, data.ledger.site[kept])]
        sites = sites.drop(columns=sites.filter(regex="^label ").columns).assign(labels=labels_of(sites))
        copy_in(self.database, sql.Identifier("new_site"), sites)
        self._execute("ANALYZE new_site")
        self._has_known = self._find_sites() > 0
        self._is_staged = self._has_known or data.export
        if not self._is_staged:
            return
        frames = [("profile", data.profiles), ("horizon", data.horizons), ("aliquot", data.aliquots)]
        frames += [("observation", frame) for frame in data.observations]
        for name, frame in progress.track(frames, "Sending rows", len(frames)):
            self._copy(name, frame, kept)
        self._execute(f"ANALYZE {', '.join(f'new_{name}' for name in _STAGED)}")
        if self._has_known:
            progress.report("Comparing with stored rows")
            self._rounded = staged_edits.restore_digits(self._execute) if data.export else 0
            self._pair_observations()

    def _copy(self, name: str, frame: pd.DataFrame, kept: Mask) -> None:
        if len(frame):
            rows = frame if kept.all() else frame[kept[frame.row]]
            if name == "observation":
                property_id = self.database.value("SELECT bis.property_id(%s)", [frame.attrs["property"]])
                rows = rows.assign(property_id=property_id)
            copy_in(self.database, sql.Identifier(f"new_{name}"), rows)

    def _find_sites(self) -> int:
        self._execute("TRUNCATE known")
        count = self._execute("""
            INSERT INTO known
            SELECT s.site, t.id
            FROM new_site s
            JOIN bis.survey v ON v.name = s.survey
            JOIN bis.site t ON t.survey_id = v.id AND t.name = s.name""").rowcount
        self._execute("ANALYZE known")
        return count

    def _pair_observations(self) -> None:
        """Pair the staged observations with equal stored ones, to the 15 digits that a spreadsheet keeps.

        Replicates are compared as sets. If unpaired values remain on both sides of one site, date, depth and method,
        they clash. An unpaired value on the staged side alone is one more replicate.
        """
        self._execute("DROP TABLE IF EXISTS pg_temp.pairing")
        self._execute(f"""
            CREATE TEMP TABLE pairing ON COMMIT DROP AS
            WITH side AS (
                SELECT id, NULL::tid AS staged, NULL::integer AS row,
                       site_id, property_id, observed_on, top_cm, bottom_cm, lab_method,
                       CASE WHEN %(numbered)s THEN replicate END AS numbered, replicate,
                       coalesce(value, lower, '-Infinity')::numeric AS low,
                       coalesce(value, upper, 'Infinity')::numeric AS high, class, sd
                FROM bis.observation
                WHERE site_id IN (SELECT site_id FROM known)
                  AND (property_id IN (SELECT property_id FROM new_observation)
                       OR %(is_export)s AND EXISTS (SELECT FROM new_observation))
                UNION ALL
                SELECT NULL, s.ctid, row, site_id, property_id, observed_on, top_cm, bottom_cm, lab_method,
                       CASE WHEN %(numbered)s THEN replicate END, coalesce(replicate, 1),
                       low::numeric, high::numeric, class, sd
                FROM new_observation s
                JOIN known USING (site)
            ), counted AS (
                SELECT *, row_number() OVER same_value AS nth
                FROM side
                WINDOW same_value AS (PARTITION BY {_OBSERVATION}, low, high, class, id IS NULL ORDER BY sd, replicate)
            ), paired AS (
                SELECT *, count(*) OVER twins = 2 AND coalesce(
                           coalesce(max(sd::numeric) FILTER (WHERE id IS NULL) OVER twins,
                                    CASE WHEN %(empties_sd)s THEN -1 END)
                           = coalesce(max(sd::numeric) FILTER (WHERE id IS NOT NULL) OVER twins, -1), true) AS is_same
                FROM counted
                WINDOW twins AS (PARTITION BY {_OBSERVATION}, low, high, class, nth)
            )
            SELECT id, staged, row, site_id, property_id, is_same, low, high, class, sd,
                   bool_and(id IS NULL) OVER alike OR bool_and(id IS NOT NULL) OVER alike AS is_alone,
                   id IS NULL AND sd IS NULL AND count(sd) OVER alike > 0 AS lacks_sd,
                   bool_or(id IS NULL AND NOT is_same) OVER alike
                       AND bool_or(id IS NOT NULL AND NOT is_same) OVER alike AS clashes,
                   min(id) FILTER (WHERE NOT is_same) OVER alike AS rival,
                   coalesce(numbered, coalesce(max(replicate) FILTER (WHERE id IS NOT NULL AND is_same) OVER alike, 0)
                                      + row_number() OVER same_side) AS next_replicate
            FROM paired
            WINDOW alike AS (PARTITION BY {_OBSERVATION}),
                   same_side AS (PARTITION BY {_OBSERVATION}, is_same, id IS NULL ORDER BY replicate)""")
        self._execute("ANALYZE pairing")

    def note_faults(self) -> bool:
        """Add the conflicts with stored rows to the ledger, and say whether there were any."""
        before = len(self.data.ledger.entries)
        without_position = """
            SELECT row, format('the site %%s is not in the survey %%s, and has no coordinates here', name, survey)
            FROM new_site s
            WHERE x IS NULL AND NOT EXISTS (SELECT FROM known WHERE site = s.site)"""
        self._blame(without_position, "Add them with --x and --y", whole_site=True)
        if self._has_known and not self.replace:
            self._blame_conflicts()
        if self.data.export:
            for row, message in self._spreadsheet_damage():
                self.data.ledger.add([row], None, message, whole_site=True)
            self._blame_changed_keys()
        return len(self.data.ledger.entries) > before

    def _blame_changed_keys(self) -> None:
        ledger = self.data.ledger
        for table, offset in zip(ledger.tables, ledger.offsets, strict=False):
            if table.stored_ids is None or not table.export:
                continue
            positions = np.flatnonzero((table.stored_ids > 0) & ledger.kept()[offset : offset + len(table)])
            exported = {
                "export_rows": (positions + offset).tolist(),
                "stored_ids": table.stored_ids[positions].tolist(),
            }
            if len(positions):
                if not self._has_known:
                    self._pair_observations()
                execute = partial(self.database.execute, values=exported)
                for row, message in staged_edits.rows_with_another_key(execute, table.export):
                    ledger.add([row], None, message)

    def _spreadsheet_damage(self) -> Iterator[tuple[int, str]]:
        """The rows of an export, with their faults, that a spreadsheet seems to have changed of its own accord."""
        yield from staged_edits.other_precisions(self._execute)
        if not self._values["is_text"]:
            return
        for row, is_lacking, survey, old_survey, site, old_site in staged_edits.renamed_sites(self._execute):
            for what, here, there in (("the survey", survey, old_survey), ("the id", site, old_site)):
                if is_lacking and staged_edits.is_respelled(here, there):
                    yield row, staged_edits.respelled(what, here, there, "`bis rename`")
        for merge in (_SITE, _PROFILE, _HORIZON) if self.replace else ():
            for row, what, here, there in self._execute(f"{self._cells(merge)} WHERE here <> there"):
                if staged_edits.is_respelled(here, there):
                    yield row, staged_edits.respelled(what, here, there, "`bis set`")

    def _cells(self, merge: _Merge) -> str:
        """SQL for each compared cell of the stored rows that the file has: row, what, here and there."""
        cells = ", ".join(f"('{column}', s.{column}::text, t.{column}::text)" for column in self._given(merge))
        labels = "UNION ALL SELECT 'label ' || key, s.labels->>key, t.labels->>key FROM unnest(%(labels)s::text[]) key"
        return f"""
            SELECT row, 'the {merge.table}''s ' || what, here, there
            FROM ({merge.staged}) s
            JOIN bis.{merge.table} t ON {merge.match}
            CROSS JOIN LATERAL (VALUES {cells or "(NULL, NULL, NULL)"}
                                {labels if merge is _SITE else ""}) cell (what, here, there)"""

    def _given(self, merge: _Merge) -> list[str]:
        """The compared columns that the file has."""
        return [column for column in merge.columns if column in getattr(self.data, f"{merge.table}s")]

    def notes_on_edits(self) -> list[str]:
        """Before the merge, say which differences between an export and the stored rows will not count as edits."""
        if not self.data.export:
            return []
        notes = []
        if renamed := [
            f"{new} on {old} of {survey}" for *_, survey, new, old in staged_edits.renamed_sites(self._execute)
        ]:
            notes.append(
                f"Warning: new sites lie on stored ones: {listing(renamed, 5)}. A load does not "
                "change an id or a survey. If you meant that, undo the load and use `bis rename`."
            )
        if self._rounded:
            notes.append(
                f"In {counted(self._rounded, 'row')} a number differs only in its last digits, or a position by under "
                "1 mm, as after saving in a spreadsheet. The stored numbers were kept; `bis set` changes them."
            )
        if self._has_known and not self.replace:
            cells = (
                f"{self._cells(each)} WHERE here IS NULL AND there IS NOT NULL" for each in (_SITE, _PROFILE, _HORIZON)
            )
            emptied = sum(self._execute(query).rowcount for query in (*cells, "SELECT FROM pairing WHERE lacks_sd"))
            if emptied:
                notes.append(f"What is stored was kept for {counted(emptied, 'empty cell')}. --replace empties it too.")
        return notes

    def notes_on_old_rows(self) -> list[str]:
        """After the merge, warn of stored rows that a correction seems to have left beside the new ones."""
        is_correction = self._has_known and (self.replace or self.data.export)
        return staged_edits.left_behind(self._execute, self.data) if is_correction else []

    def _blame(self, query: str, remedy: str = _REPLACE, whole_site: bool = False) -> None:
        """Record a fault for each row number and message that the query gives."""
        for row, message in self._execute(query):
            self.data.ledger.add([row], None, f"{message}. {remedy}", whole_site)

    def _blame_conflicts(self) -> None:
        for merge in (_SITE, _PROFILE, _HORIZON, _ALIQUOT):
            cells = ", ".join(f"('{column}', s.{column}::text, t.{column}::text)" for column in merge.columns)
            differing = f"""
                SELECT row, format('the {merge.table}''s %%s is %%L here and stored as %%L', what, here, there)
                FROM ({merge.staged}) s
                JOIN bis.{merge.table} t ON {merge.match}
                CROSS JOIN LATERAL (VALUES {cells}) cell (what, here, there)
                WHERE here <> there"""
            self._blame(differing, whole_site=merge is _SITE)
        moved_or_relabelled = f"""
            SELECT row, format('the site %%s lies %%s m from where it is stored', s.name, round({_MOVED}::numeric, 2))
            FROM ({_SITE.staged}) s
            JOIN bis.site t ON {_SITE.match}
            WHERE {_MOVED} > %(near)s
            UNION ALL
            SELECT row, format('the label %%s is %%L here and stored as %%L', key, value, t.labels->>key)
            FROM ({_SITE.staged}) s
            JOIN bis.site t ON {_SITE.match}
            CROSS JOIN jsonb_each_text(s.labels)
            WHERE t.labels->>key <> value"""
        self._blame(moved_or_relabelled, whole_site=True)
        self._blame(f"""
            SELECT row, format('the horizon overlaps the stored one from %%s to %%s cm', t.top_cm, t.bottom_cm)
            FROM ({_HORIZON.staged}) s
            JOIN bis.horizon t ON {_OVERLAP}""")
        self._blame("""
            SELECT row, format('%%s is %%s here and stored as %%s', p.name,
                               concat(bis.shown(CASE WHEN low = high THEN low END, bis.finite(low), bis.finite(high)),
                                      s.class, ' ± ' || s.sd),
                               concat(bis.shown(o.value, o.lower, o.upper), o.class, ' ± ' || o.sd,
                                      ' ' || nullif(p.unit, '')))
            FROM pairing s
            JOIN bis.observation o ON o.id = rival
            JOIN bis.property p ON p.id = s.property_id
            WHERE clashes AND NOT is_same AND s.id IS NULL""")

    def twins(self, column: str) -> int:
        """Count the sites where a property arrives with `column` filled but is stored without it, or the reverse."""
        same_layer = "AND (s.observed_on, s.top_cm) IS NOT DISTINCT FROM (t.observed_on, t.top_cm)"
        query = f"""
            SELECT count(DISTINCT site_id)
            FROM new_observation s
            JOIN known USING (site)
            JOIN bis.observation t USING (site_id, property_id)
            WHERE (s.{column} IS NULL) <> (t.{column} IS NULL) {same_layer if column == "lab_method" else ""}
              AND s.ctid IN (SELECT staged FROM pairing WHERE NOT is_same)"""
        return self.database.value(query) if self._has_known else 0

    def merge(self) -> None:
        """Store what is new, and replace the stored values that conflict with it."""
        steps = [self._update_stored] if self._has_known else []
        steps.append(self._add_sites)
        if self._is_staged:
            steps += [self._add_descriptions, self._add_observations]
        else:
            steps.append(lambda: copy_data(self.database, self.data, self._values["revision"]))
        for step in progress.track(steps, "Storing", len(steps)):
            step()

    def _update_stored(self) -> None:
        empties = self.replace and self.data.export
        self._execute("""
            DELETE FROM bis.observation
            WHERE id IN (SELECT id FROM pairing WHERE clashes AND NOT is_same)""")
        # When a horizon's depths are corrected, its old values of the properties in this load go with it.
        self._execute(f"""
            WITH gone AS (
                DELETE FROM bis.horizon t
                USING ({_HORIZON.staged}) s
                WHERE {_OVERLAP}
                RETURNING s.site_id, s.observed_on, t.top_cm, t.bottom_cm
            )
            DELETE FROM bis.observation t
            USING gone s
            WHERE t.site_id = s.site_id AND {_SAME_DAY}
              AND t.top_cm = s.top_cm AND t.bottom_cm IS NOT DISTINCT FROM s.bottom_cm
              AND t.property_id IN (SELECT property_id FROM new_observation)""")
        self._execute("""
            DELETE FROM new_observation
            WHERE ctid IN (SELECT staged FROM pairing WHERE is_same)""")
        self._execute("""
            UPDATE new_observation s
            SET replicate = next_replicate
            FROM pairing
            WHERE s.ctid = staged AND NOT is_same AND coalesce(replicate, 1) <> next_replicate""")
        self._execute(f"""
            UPDATE bis.site t
            SET geom = ST_SetSRID(ST_Point(x, y), %(srid)s),
                delivered_x = s.delivered_x, delivered_y = s.delivered_y, delivered_crs = s.delivered_crs
            FROM ({_SITE.staged}) s
            WHERE {_SITE.match} AND {_MOVED} > %(near)s""")
        self._execute(f"""
            UPDATE bis.site t
            SET labels = t.labels - edit.emptied || edit.filled
            FROM ({_SITE.staged}) s
            JOIN bis.site old ON old.id = s.site_id
            CROSS JOIN LATERAL (
                SELECT coalesce(array_agg(key) FILTER (WHERE {empties} AND here IS NULL), '{{}}') AS emptied,
                       coalesce(jsonb_object_agg(key, here) FILTER (WHERE here IS NOT NULL), '{{}}') AS filled
                FROM unnest(%(labels)s::text[]) key, jsonb_extract_path_text(s.labels, key) here
                WHERE here IS DISTINCT FROM old.labels->>key
            ) edit
            WHERE {_SITE.match} AND (edit.emptied <> '{{}}' OR edit.filled <> '{{}}')""")
        for merge in (_SITE, _PROFILE, _HORIZON, _ALIQUOT):
            stored = ", ".join(f"t.{column}" for column in merge.columns)
            whole = self._given(merge) if empties else []
            merged = ", ".join(
                f"s.{each}" if each in whole else f"coalesce(s.{each}, t.{each})" for each in merge.columns
            )
            self._execute(f"""
                UPDATE bis.{merge.table} t
                SET ({", ".join(merge.columns)}) = ROW({merged})
                FROM ({merge.staged}) s
                WHERE {merge.match} AND ROW({merged}) IS DISTINCT FROM ROW({stored})""")

    def _add_sites(self) -> None:
        self._execute("""
            INSERT INTO bis.survey (name)
            SELECT survey FROM new_site
            EXCEPT SELECT name FROM bis.survey
            ORDER BY survey""")
        columns = "delivered_x, delivered_y, delivered_crs, accuracy_m, stratum, primary_unit, outcome, labels"
        self._execute(f"""
            INSERT INTO bis.site (survey_id, name, geom, {columns}, revision)
            SELECT v.id, s.name, ST_SetSRID(ST_Point(x, y), %(srid)s), {columns}, %(revision)s
            FROM new_site s
            JOIN bis.survey v ON v.name = s.survey
            WHERE NOT EXISTS (SELECT FROM known WHERE site = s.site)
            ORDER BY s.site""")
        self._find_sites()

    def _add_descriptions(self) -> None:
        for merge, columns in (
            (_PROFILE, "site_id, observed_on, date_precision"),
            (_HORIZON, "profile_id, top_cm, bottom_cm"),
            (_ALIQUOT, "site_id, name, date_precision"),
        ):
            every = f"{columns}, {', '.join(merge.columns)}"
            is_new = f"NOT EXISTS (SELECT FROM bis.{merge.table} t WHERE {merge.match})" if self._has_known else "true"
            self._execute(f"""
                INSERT INTO bis.{merge.table} ({every}, revision)
                SELECT {every}, %(revision)s
                FROM ({merge.staged}) s
                WHERE {is_new}
                ORDER BY 1, 2""")

    def _add_observations(self) -> None:
        copied = "site_id, property_id, observed_on, date_precision, top_cm, bottom_cm, sd, lab_method, class"
        self._execute(f"""
            INSERT INTO bis.observation ({copied}, typed, typed_unit, revision, replicate, kind, value, lower, upper)
            SELECT {copied}, typed, typed_unit, %(revision)s, coalesce(replicate, 1),
                   CASE WHEN class IS NULL THEN bis.kind_of(low, high) ELSE 'class' END,
                   CASE WHEN low = high THEN low END,
                   CASE WHEN low < high THEN bis.finite(low) END,
                   CASE WHEN low < high THEN bis.finite(high) END
            FROM new_observation
            JOIN known USING (site)""")

    def refresh_statistics(self) -> None:
        """Update the query planner's statistics after a large load. Only the owner can; otherwise autovacuum will."""
        if len(self.data.ledger.site) > 1000:
            tables = "bis.survey, bis.property, bis.site, bis.profile, bis.horizon, bis.observation"
            self._execute(f"ANALYZE (SKIP_LOCKED) {tables}")
