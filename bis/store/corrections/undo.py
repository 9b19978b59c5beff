"""Undoing a revision."""

from typing import NamedTuple

import psycopg
from psycopg import sql

from bis.errors import BisError, listing
from bis.messages import Command, Text, joined
from bis.store import tables
from bis.store.corrections.effects import Correction, correcting
from bis.store.database import Database
from bis.store.revisions import describe_revisions


def undo(database: Database, number: int, reason: str | None = None, dry_run: bool = False) -> Correction:
    """Add a revision that reverses revision `number`. Refuses when later ones depend on it."""
    summary = database.value("SELECT summary FROM bis.revision WHERE id = %s", [number])
    if summary is None:
        raise BisError(f"There is no revision {number}.", Command("log") + " lists them.")
    with correcting(database, f"Undid revision {number} ({summary})", reason, dry_run, undoes=number) as correction:
        _Undo(database, number, correction.revision or 0).run()
    return correction


class _RedefinedProperty(NamedTuple):
    old_name: str
    old_unit: str
    name: str
    unit: str
    revision: int


class _Undo:
    """For each table, `made_T` holds the rows as the revision left them, and `was_T` the rows that it replaced."""

    def __init__(self, database: Database, undone: int, undoing: int) -> None:
        self.database = database
        self.undone = undone
        self.values = {"undone": undone, "undoing": undoing}
        touched = database.column("SELECT DISTINCT table_name FROM bis.change WHERE revision = %s", [undone])
        schema = tables.metadata(database.srid)
        self.tables = {name: schema.tables[f"bis.{name}"] for name in tables.TRACKED if name in touched}
        self.links = [link for link in tables.links(schema) if link[0] in tables.TRACKED]

    def run(self) -> None:
        keep_made = """
            CREATE TEMP TABLE {made} ON COMMIT DROP AS
            SELECT * FROM {at}(%(undone)s) WHERE revision = %(undone)s"""
        keep_was = """
            CREATE TEMP TABLE {was} ON COMMIT DROP AS
            SELECT * FROM {history} WHERE retired_in = %(undone)s"""
        for name in self.tables:
            self._do(name, keep_made)
            self._do(name, keep_was)
            self._do(name, "ANALYZE {made}, {was}")
        self._keep_meanings()
        dependent_revisions: set[int] = set()
        for name in self.tables:
            dependent_revisions |= self._changed_since(name)
        for child, column, parent in self.links:
            dependent_revisions |= self._linked(child, column, parent)
        self._refuse(dependent_revisions)
        self.database.execute("SET CONSTRAINTS ALL DEFERRED")
        try:
            with self.database.transaction():
                self._reverse()
        except BisError as error:  # a restored row collides with a later one, or breaks a rule that came later
            if isinstance(error.__cause__, psycopg.IntegrityError):
                self._refuse(self._neighbours(), error.note.words)
            raise

    def _do(self, name: str, template: str) -> None:
        self.database.execute(self._statement(name, template), self.values)

    def _statement(self, name: str, template: str, **more: sql.Composable) -> sql.Composed:
        """A statement for one table, with the names of that table, its companions and its columns filled in."""
        columns = [column.name for column in self.tables[name].c if column.name != "revision"]
        content = [column for column in columns if column != "id"]
        parts = {
            "table": sql.Identifier("bis", name),
            "history": sql.Identifier("bis", f"{name}_history"),
            "at": sql.Identifier("bis", f"{name}_at"),
            "made": sql.Identifier(f"made_{name}"),
            "was": sql.Identifier(f"was_{name}"),
            "columns": sql.SQL(", ").join(map(sql.Identifier, columns)),
            "content": sql.SQL(", ").join(map(sql.Identifier, content)),
            "content_of_t": sql.SQL(", ").join(sql.Identifier("t", column) for column in content),
            "content_of_m": sql.SQL(", ").join(sql.Identifier("m", column) for column in content),
        }
        return sql.SQL(template).format(**parts, **more)

    def _keep_meanings(self) -> None:
        """Refuse to bring values back under a property whose unit or name has changed since they were removed."""
        query = """
            SELECT was.name AS old_name, was.unit AS old_unit, p.name, p.unit,
                   (SELECT max(retired_in)
                    FROM bis.property_history h
                    WHERE h.id = p.id AND (h.name, h.unit) = (was.name, was.unit)) AS revision
            FROM bis.property_at(%(undone)s - 1) was
            JOIN bis.property p USING (id)
            WHERE id IN (SELECT property_id FROM {was}) AND (was.name, was.unit) <> (p.name, p.unit)
            ORDER BY p.name"""
        for name in sorted(self.tables.keys() & {"observation", "code_interval"}):
            for redefined in self.database.rows_as(_RedefinedProperty, self._statement(name, query), self.values):
                if redefined.revision > self.undone:  # a change by the undone revision itself is reversed with it
                    raise BisError(
                        f"This would bring back values of {redefined.old_name} in {redefined.old_unit}, but revision "
                        f"{redefined.revision} has since made that property {redefined.name} in {redefined.unit}.",
                        f"Undo revision {redefined.revision} first, or load the values again as "
                        f"COLUMN:{redefined.old_unit}, which converts them.",
                    )

    def _changed_since(self, name: str) -> set[int]:
        """The later revisions that changed a row of the one being undone. A change that was undone does not count."""
        query = """
            SELECT t.revision
            FROM {made} m
            JOIN {table} t USING (id)
            WHERE t.revision <> m.revision AND ROW({content_of_t})::text <> ROW({content_of_m})::text
            UNION
            SELECT max(h.retired_in)
            FROM {made} m
            JOIN {history} h USING (id)
            WHERE NOT EXISTS (SELECT FROM {table} t WHERE t.id = m.id)
            GROUP BY m.id
            UNION
            SELECT t.revision
            FROM {was}
            JOIN {table} t USING (id)
            WHERE NOT EXISTS (SELECT FROM {made} m WHERE m.id = t.id)"""
        return set(self.database.column(self._statement(name, query), self.values))

    def _linked(self, child: str, column: str, parent: str) -> set[int]:
        """The later revisions whose rows refer to a row that would be deleted. A survey that is still used is kept."""
        if parent not in self.tables or parent == "survey":
            return set()
        query = """
            SELECT DISTINCT c.revision
            FROM {made} m
            JOIN {child} c ON c.{column} = m.id
            WHERE NOT EXISTS (SELECT FROM {was} w WHERE w.id = m.id)"""
        if child in self.tables:
            query += " AND NOT EXISTS (SELECT FROM {made_child} o WHERE o.id = c.id)"
        statement = self._statement(
            parent,
            query,
            child=sql.Identifier("bis", child),
            column=sql.Identifier(column),
            made_child=sql.Identifier(f"made_{child}"),
        )
        return set(self.database.column(statement, self.values))

    def _neighbours(self) -> set[int]:
        """The later revisions that touched the same sites or tables, and so may hold a row that collides."""
        query = """
            SELECT later.revision
            FROM bis.change undone
            JOIN bis.change later ON later.revision > undone.revision
            WHERE undone.revision = %(undone)s AND later.revision < %(undoing)s
              AND CASE WHEN undone.site_ids IS NULL OR later.site_ids IS NULL OR later.table_name = 'site'
                       THEN later.table_name IN (undone.table_name, 'property', 'survey', 'site')
                       ELSE EXISTS (SELECT unnest(later.site_ids) INTERSECT SELECT unnest(undone.site_ids)) END"""
        return set(self.database.column(query, self.values))

    def _refuse(self, dependent_revisions: set[int], collision: Text = "") -> None:
        if not dependent_revisions:
            return
        later = describe_revisions(self.database, dependent_revisions)
        if len(later) == 1 and later[0].undoes == self.undone:
            raise BisError(f"Revision {self.undone} was undone already, by revision {later[0].revision}.")
        named = listing(f"{record.revision} ({record.summary})" for record in later)
        remedy = joined(" ", ["Undo those first, newest first.", collision])
        raise BisError(f"Later revisions depend on revision {self.undone}: {named}.", remedy)

    def _reverse(self) -> None:
        """Take out what the revision made, and put back what it replaced, so that no two rows collide on the way."""
        take_out = """
            DELETE FROM {table} t
            USING {made} m
            WHERE t.id = m.id"""
        is_new = "NOT EXISTS (SELECT FROM {was} w WHERE w.id = m.id)"
        only_if = {
            "property": f" AND {is_new}",  # one that is in use cannot be taken out, even for a moment
            "survey": f"""
              AND NOT ({is_new} AND EXISTS (SELECT FROM bis.site WHERE survey_id = t.id
                                            UNION ALL SELECT FROM bis.stratum WHERE survey_id = t.id))""",
        }
        update = """
            UPDATE {table} t
            SET ({content}) = ROW({content_of_m})
            FROM {was} m
            WHERE t.id = m.id"""
        put_back = """
            INSERT INTO {table} ({columns}, revision)
            SELECT {columns}, %(undoing)s
            FROM {was} m
            WHERE NOT EXISTS (SELECT FROM {table} t WHERE t.id = m.id)"""
        for name in reversed(self.tables):
            self._do(name, take_out + only_if.get(name, ""))
        for name in self.tables:
            if name == "property":
                self._do(name, update)
            self._do(name, put_back)
        self.database.execute("SET CONSTRAINTS ALL IMMEDIATE")
