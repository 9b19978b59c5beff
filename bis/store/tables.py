"""The tables of schema `bis`. `migrations/` builds them, and a test checks that the two agree.

Field data is tracked: each row carries the revision that wrote it, and when it is changed or deleted a trigger moves
it to the table's `_history` twin. The triggers, and rules that span rows, are in `sql/`.
"""

from typing import Any

import sqlalchemy as sa
from geoalchemy2 import Geometry, Raster
from sqlalchemy.dialects.postgresql import ARRAY, BIT, JSONB

TRACKED = (
    "property",
    "survey",
    "stratum",
    "site",
    "profile",
    "horizon",
    "aliquot",
    "observation",
    "lab_order",
    "code_interval",
    "map_override",
    "loaded_product",
    "product_rename",
    "acceptance",
)
"""The tracked tables, each after those that it refers to."""

_NAMES = {
    "pk": "%(table_name)s_pkey",
    "fk": "%(table_name)s_%(column_0_name)s_fkey",
    "ix": "%(table_name)s_%(column_0_name)s_idx",
    "uq": "%(table_name)s_once",
    "ck": "%(table_name)s_%(constraint_name)s",
}
_MOMENT = sa.DateTime(timezone=True)
_SESSION_USER = sa.text("SESSION_USER")
_NOW = sa.func.clock_timestamp()


def metadata(srid: int) -> sa.MetaData:
    """All the tables, for a database in the CRS with this EPSG code."""
    tables = sa.MetaData(schema="bis", naming_convention=_NAMES)
    _bookkeeping(tables)
    _places(tables, srid)
    _soil_data(tables)
    _jobs(tables)
    _products(tables, srid)
    _legends(tables)
    return tables


def _column(name: str, kind: Any, default: Any = None) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, server_default=default)


def _optional(**kinds: Any) -> list[sa.Column[Any]]:
    return [sa.Column(name, kind) for name, kind in kinds.items()]


def _id(kind: Any = sa.Integer) -> sa.Column[Any]:
    return sa.Column("id", kind, sa.Identity(), primary_key=True)


def _link(name: str, table: str, nullable: bool = False, late: bool = False, **options: Any) -> sa.Column[Any]:
    key = sa.ForeignKey(f"bis.{table}.id", deferrable=True, initially="DEFERRED" if late else None)
    return sa.Column(name, sa.Integer, key, nullable=nullable, **options)


def _link_of_many(name: str, table: str, nullable: bool = False, **options: Any) -> sa.Column[Any]:
    """A link that sql/1_field checks once for a statement, where a foreign key would check each row."""
    return sa.Column(name, sa.Integer, nullable=nullable, info={"refers_to": table}, **options)


def links(tables: sa.MetaData) -> list[tuple[str, str, str]]:
    """Each table and column that refers to the id of a table, and that table."""
    references = []
    for table in tables.tables.values():
        for column in table.c:
            parents = [key.column.table.name for key in column.foreign_keys]
            if "refers_to" in column.info:
                parents.append(column.info["refers_to"])
            references += [(table.name, column.name, parent) for parent in parents]
    return references


def _once(*columns: str) -> sa.UniqueConstraint:
    return sa.UniqueConstraint(*columns, postgresql_nulls_not_distinct=True)


def _rules(**rules: str) -> list[sa.CheckConstraint]:
    return [sa.CheckConstraint(rule, name=name) for name, rule in rules.items()]


def _finite(*columns: str) -> str:
    return " AND ".join(f"abs({column}) < 'Infinity'" for column in columns)  # NaN sorts above infinity


def _dated() -> list[Any]:
    rule = "date_precision IN ('day', 'month', 'year') AND observed_on BETWEEN '1700-01-01' AND '2200-01-01'"
    return [sa.Column("observed_on", sa.Date), _column("date_precision", sa.Text, "day"), *_rules(date_is_sound=rule)]


def _tracked(tables: sa.MetaData, name: str, *parts: Any, looked_up_by: str | None = None, big: bool = False) -> None:
    """A table and its history, which is indexed on the column `looked_up_by`. sql/ sets the default of `revision`."""
    table = sa.Table(name, tables, _id(sa.BigInteger if big else sa.Integer), *parts, _column("revision", sa.Integer))
    if looked_up_by:
        sa.Index(None, table.c.revision, postgresql_using="brin")
    sa.Table(
        f"{name}_history",
        tables,
        *(
            sa.Column(column.name, column.type, nullable=column.nullable, index=column.name == looked_up_by)
            for column in table.c
        ),
        sa.Column("retired_in", sa.Integer, nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id"),
    )


def _bookkeeping(tables: sa.MetaData) -> None:
    sa.Table(
        "setting",
        tables,
        sa.Column("only_row", sa.Boolean, primary_key=True, server_default=sa.true()),
        _column("srid", sa.Integer),
        _column("schema_version", sa.Integer),
        sa.Column("extent", ARRAY(sa.Double)),  # left, bottom, right and top of the area where the CRS is used
        sa.Column("exports_recorded_since", _MOMENT),  # NULL if that is since the database was made
        *_rules(has_one_row="only_row"),
    )
    sa.Table(
        "revision",
        tables,
        sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
        _column("created_at", _MOMENT, _NOW),
        _column("author", sa.Text, _SESSION_USER),
        _column("summary", sa.Text),
        _link("undoes", "revision", nullable=True),
        _column("transaction_key", sa.Text),
        sa.Column("reason", sa.Text),
    )
    sa.Table(
        "source_file",
        tables,
        _id(),
        _link("revision", "revision", index=True),
        _column("name", sa.Text),
        _column("sha256", sa.Text),
        _column("size_bytes", sa.BigInteger),
    )
    sa.Table(
        "change",  # what each statement touched, so that staleness need not search the big tables
        tables,
        _id(sa.BigInteger),
        _link("revision", "revision", index=True),
        _column("table_name", sa.Text),
        _column("added", sa.Integer),
        _column("removed", sa.Integer),
        *_optional(property_id=sa.Integer, survey_ids=ARRAY(sa.Integer), site_ids=ARRAY(sa.Integer)),
    )
    sa.Table("exported_file", tables, sa.Column("sha256", sa.Text, primary_key=True))  # what an export may replace
    sa.Table("column_mapping", tables, sa.Column("name", sa.Text, primary_key=True), _column("options", JSONB))


def _places(tables: sa.MetaData, srid: int) -> None:
    point = Geometry("POINT", srid, spatial_index=False)
    _tracked(
        tables,
        "property",
        _column("name", sa.Text),
        _column("unit", sa.Text),
        *_optional(minimum=sa.Double, maximum=sa.Double, usual_low=sa.Double, usual_high=sa.Double),
        _column("whole_profile", sa.Boolean, sa.false()),
        _column("built_in", sa.Boolean, sa.false()),
        _column("description", sa.Text, ""),
        sa.Column("derivation", JSONB),  # how it follows from other properties; see sql/1_field/5_derived.sql
        *_optional(scale=sa.Text, classes=ARRAY(sa.Text)),  # a property that has classes has '' for a unit
        _once("name"),
        *_rules(
            name_is_plain="name ~ '^[a-z][a-z0-9_]*$'",
            bounds_in_order="minimum < maximum",
            classes_suit_the_scale="""
                CASE WHEN scale IN ('nominal', 'ordered') THEN cardinality(classes) > 0 IS TRUE
                     ELSE classes IS NULL AND coalesce(scale, 'munsell') = 'munsell' END""",
        ),
    )
    _tracked(
        tables,
        "survey",
        _column("name", sa.Text),
        sa.Column("is_probability_sample", sa.Boolean),
        _link("plan_id", "product_version", nullable=True),
        *_optional(title=sa.Text, owner=sa.Text, licence=sa.Text, citation=sa.Text),
        _once("name"),
        *_rules(has_a_name="btrim(name) <> ''"),
    )
    _tracked(
        tables,
        "stratum",
        _link("survey_id", "survey"),
        _column("name", sa.Text),
        _column("area_ha", sa.Double),
        sa.Column("group_name", sa.Text),
        _once("survey_id", "name"),
        *_rules(area_is_positive="area_ha > 0 AND area_ha < 'Infinity'"),
    )
    _tracked(
        tables,
        "site",
        _link_of_many("survey_id", "survey"),
        _column("name", sa.Text),
        _column("geom", point),
        *_optional(delivered_x=sa.Double, delivered_y=sa.Double, delivered_crs=sa.Text, accuracy_m=sa.Double),
        *_optional(stratum=sa.Text, primary_unit=sa.Text, outcome=sa.Text),
        _column("labels", JSONB, "{}"),
        _once("survey_id", "name"),
        sa.Index("site_geom_idx", "geom", postgresql_using="gist"),
        *_rules(
            has_a_name="btrim(name) <> ''",
            has_a_position="coalesce(abs(ST_X(geom)) < 1e8 AND abs(ST_Y(geom)) < 1e8, false)",
            accuracy_is_not_negative="accuracy_m >= 0 AND accuracy_m < 'Infinity'",
            outcome_is_known="outcome IN ('sampled', 'refused', 'not soil')",
            labels_are_an_object="jsonb_typeof(labels) = 'object'",
        ),
        looked_up_by="id",
    )
    _tracked(
        tables,
        "map_override",
        _column("job", sa.Text),
        _column("geom", point),
        _column("code", sa.Text),
        _column("reason", sa.Text, ""),
        _once("job", "geom"),
    )


def _soil_data(tables: sa.MetaData) -> None:
    depths = "top_cm BETWEEN -500 AND 100000 AND bottom_cm <= 100000"
    _tracked(
        tables,
        "profile",
        _link_of_many("site_id", "site"),
        *_dated(),
        sa.Column("soil_code", sa.Text),
        _once("site_id", "observed_on"),
        looked_up_by="site_id",
    )
    _tracked(
        tables,
        "horizon",
        _link_of_many("profile_id", "profile"),
        _column("top_cm", sa.Double),
        *_optional(bottom_cm=sa.Double, designation=sa.Text, texture=sa.Text, peat_type=sa.Text, is_peat=sa.Boolean),
        sa.Column("parts", sa.Text),
        _once("profile_id", "top_cm"),
        *_rules(bottom_is_below_top="bottom_cm > top_cm", depths_are_possible=depths),
        looked_up_by="profile_id",
    )
    _tracked(
        tables,
        "aliquot",  # its name is the number on the bag, which sql/1_field/8_aliquots.sql keeps unique in its survey
        _link_of_many("site_id", "site", index=True),
        sa.Column("name", sa.Text, nullable=False, index=True),
        *_dated(),
        *_optional(top_cm=sa.Double, bottom_cm=sa.Double, storage=sa.Text),
        *_rules(bottom_is_below_top="bottom_cm >= top_cm", depths_are_possible=depths),
        looked_up_by="site_id",
    )
    _tracked(
        tables,
        "observation",
        _link_of_many("site_id", "site"),
        _link_of_many("property_id", "property"),
        *_optional(top_cm=sa.Double, bottom_cm=sa.Double, value=sa.Double, lower=sa.Double, upper=sa.Double),
        sa.Column("sd", sa.Double),
        *_dated(),
        _column("kind", sa.Text, "exact"),
        _column("replicate", sa.Integer, "1"),
        *_optional(lab_method=sa.Text, typed=sa.Text, typed_unit=sa.Text),
        sa.Column("class", sa.Text),
        # A result repeats the site, date and depths of its aliquot, so that no reader needs a join. Triggers hold that.
        _link_of_many("aliquot_id", "aliquot", nullable=True),
        *_optional(lab=sa.Text, analysed_on=sa.Date, lab_batch=sa.Text),
        sa.Index("observation_aliquot_idx", "aliquot_id", postgresql_where=sa.text("aliquot_id IS NOT NULL")),
        _once("site_id", "property_id", "observed_on", "top_cm", "bottom_cm", "lab_method", "replicate"),
        sa.Index("observation_method_idx", "property_id", postgresql_where=sa.text("lab_method IS NOT NULL")),
        *_rules(
            numbers_suit_the_kind="""
                CASE kind
                    WHEN 'exact' THEN value IS NOT NULL AND lower IS NULL AND upper IS NULL
                    WHEN 'interval' THEN value IS NULL AND lower IS NOT NULL AND upper IS NOT NULL
                    WHEN 'above' THEN value IS NULL AND lower IS NOT NULL AND upper IS NULL
                    WHEN 'below' THEN value IS NULL AND lower IS NULL AND upper IS NOT NULL
                    WHEN 'class' THEN num_nonnulls(value, lower, upper, sd) = 0
                    ELSE false
                END AND (kind = 'class') = (class IS NOT NULL)""",
            upper_is_above_lower="upper > lower",
            numbers_are_finite=_finite("value", "lower", "upper", "sd") + " AND sd >= 0",
            bottom_is_below_top="bottom_cm >= top_cm AND (bottom_cm IS NULL OR top_cm IS NOT NULL)",
            depths_are_possible=depths,
        ),
        looked_up_by="site_id",
        big=True,
    )
    _tracked(
        tables,
        "lab_order",
        _link("aliquot_id", "aliquot"),
        _link("property_id", "property"),
        _column("ordered_on", sa.Date),
        sa.Column("lab", sa.Text),
        _once("aliquot_id", "property_id"),
    )
    _tracked(
        tables,
        "code_interval",
        _column("code", sa.Text),
        _link("property_id", "property"),
        *_optional(lower=sa.Double, upper=sa.Double),
        _once("code", "property_id"),
        *_rules(
            upper_is_above_lower="upper >= lower AND num_nonnulls(lower, upper) > 0",
            numbers_are_finite=_finite("lower", "upper"),
        ),
    )
    _tracked(
        tables,
        "acceptance",  # it has no foreign keys, so that it never keeps a site from being deleted
        _column("finding", sa.BigInteger),
        _column("site_id", sa.Integer),
        sa.Column("property_id", sa.Integer),
        *(_column(name, sa.Text) for name in ("rule", "message", "reason")),
        _once("finding"),
        *_rules(has_a_reason="btrim(reason) <> ''"),
        looked_up_by="site_id",
    )


def _jobs(tables: sa.MetaData) -> None:
    sa.Table(
        "job",
        tables,
        _id(),
        _column("name", sa.Text),
        _column("definition", JSONB),
        _column("needs", ARRAY(sa.Text)),
        _column("is_retired", sa.Boolean, sa.false()),
        *_optional(seed=sa.BigInteger, schedule=sa.Text, due_at=_MOMENT),
        *_optional(checked_run=sa.Integer, checked_revision=sa.Integer),  # the run was still current at this revision
        *_optional(keep=sa.Integer, refit_after=sa.Integer),  # no model is held from this run or an earlier one
        *_rules(keeps_a_version="keep > 0"),
        _once("name"),
    )
    sa.Table(
        "run",
        tables,
        _id(),
        _link("job_id", "job"),
        _link("revision", "revision"),
        _column("definition", JSONB),
        _column("parameters", JSONB),
        _column("software", JSONB),
        _column("author", sa.Text, _SESSION_USER),
        _column("backend_pid", sa.Integer, sa.func.pg_backend_pid()),
        _column("started_at", _MOMENT, _NOW),
        _column("outcome", sa.Text, "running"),
        *_optional(ended_at=_MOMENT, version=sa.Integer, seed=sa.BigInteger, error=sa.Text),
        *_optional(model=JSONB, log=ARRAY(sa.Text)),
        _column("method_revision", sa.Integer, "1"),
        sa.Column("summary", ARRAY(sa.Text)),
        _link("model_run_id", "run", nullable=True),
        sa.Column("tiles", JSONB),  # with a held model: each tile's fingerprint and counts, for the next run
        sa.Column("fault", sa.Text),  # an upgrade found that the run had read its data wrongly
        # The same as `log`, `error` and `summary`, but as data, which each front puts in its own words.
        *_optional(notes=JSONB, refusal=JSONB, summary_words=JSONB),
        sa.UniqueConstraint("job_id", "version"),
        *_rules(
            outcome_is_known="outcome IN ('running', 'succeeded', 'failed')",
            success_has_a_version="(outcome = 'succeeded') = (version IS NOT NULL)",
        ),
    )
    sa.Table(
        "method_correction",  # the amendments, copied from bis/methods/amendments.py by each upgrade
        tables,
        sa.Column("method", sa.Text, primary_key=True),
        sa.Column("revision", sa.Integer, primary_key=True),
        _column("reason", sa.Text),
        sa.Column("job_key", sa.Text),  # only jobs with this key are concerned, or all if it is NULL
    )
    sa.Table(
        "run_input",
        tables,
        _id(),
        _link("run_id", "run", index=True),
        _column("kind", sa.Text),
        _column("request", JSONB),
        _link("version_id", "product_version", nullable=True, index=True),
        *_optional(row_count=sa.Integer, site_ids=ARRAY(sa.Integer), revisions=ARRAY(sa.Integer)),
    )
    sa.Table(
        "metric",
        tables,
        _link("run_id", "run", primary_key=True),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("value", sa.Double),
    )


def _products(tables: sa.MetaData, srid: int) -> None:
    sa.Table(
        "product_version",
        tables,
        _id(),
        _column("name", sa.Text),
        _column("version", sa.Integer),
        _column("kind", sa.Text),
        _column("checksum", sa.Text),
        _column("is_categorical", sa.Boolean, sa.false()),
        _column("details", JSONB),
        _column("created_at", _MOMENT, _NOW),
        _link("run_id", "run", nullable=True, index=True),
        _link("revision", "revision", nullable=True),
        *_optional(unit=sa.Text, pruned_at=_MOMENT, srid=sa.Integer, width=sa.Integer, height=sa.Integer),
        *_optional(left_x=sa.Double, top_y=sa.Double, cell_width=sa.Double, cell_height=sa.Double),
        # What it is of; see bis/soil/subjects.py.
        *_optional(property=sa.Text, statistic=sa.Text, top_cm=sa.Double, bottom_cm=sa.Double),
        *_optional(first_year=sa.Integer, last_year=sa.Integer),
        _once("name", "version"),
        *_rules(
            kind_is_known="kind IN ('raster', 'map', 'table', 'track', 'spectra')",
            is_loaded_or_made="num_nonnulls(run_id, revision) = 1",
        ),
    )
    _tracked(tables, "loaded_product", _link("version_id", "product_version"), _once("version_id"))
    names = _column("old_name", sa.Text), _column("new_name", sa.Text)
    _tracked(tables, "product_rename", *names, _column("version_ids", ARRAY(sa.Integer)))
    sa.Table(
        "tile_content",
        tables,
        _id(sa.BigInteger),
        _column("digest", sa.LargeBinary),
        _column("cells", BIT(varying=True)),
        sa.Index("tile_content_digest_idx", "digest"),  # not unique, or one run would have to wait for another
    )
    # Content is written before its version, whose checksum it decides, so these keys are checked at commit.
    sa.Table(
        "tile",
        tables,
        _id(sa.BigInteger),
        _link("version_id", "product_version", late=True),
        _column("step", sa.Integer),  # 1, or in an overview the number of cells along the side of one of its own
        _column("tile_row", sa.Integer),
        _column("tile_column", sa.Integer),
        _column("rast", Raster(spatial_index=False)),  # with a content_id, it only says where the tile lies
        sa.Column("content_id", sa.BigInteger, sa.ForeignKey("tile_content.id")),
        *_optional(cell_bytes=sa.Integer, summary=JSONB),
        sa.Index("tile_content_id_idx", "content_id"),
        _once("version_id", "step", "tile_row", "tile_column"),
    )
    sa.Table(
        "product_row",
        tables,
        _id(sa.BigInteger),
        _link("version_id", "product_version", late=True),
        _column("part", sa.Text),
        _column("position", sa.Integer),
        _column("data", JSONB),
        sa.Column("geom", Geometry("GEOMETRY", srid, spatial_index=False)),
        _once("version_id", "part", "position"),
        sa.Index("product_row_geom_idx", "geom", postgresql_using="gist", postgresql_where=sa.text("geom IS NOT NULL")),
    )
    sa.Table(
        "product_block",  # tracks and spectra, as Parquet
        tables,
        _link("version_id", "product_version", late=True, primary_key=True),
        sa.Column("position", sa.Integer, primary_key=True),
        _column("data", sa.LargeBinary),
    )


def _legends(tables: sa.MetaData) -> None:
    def of_version() -> sa.Column[Any]:
        return _link("version_id", "product_version", late=True, primary_key=True)

    def numbered() -> list[sa.Column[Any]]:
        return [sa.Column(name, sa.Integer, primary_key=True) for name in ("version_id", "position")]

    def belongs_to(table: str, *key: str) -> sa.ForeignKeyConstraint:
        return sa.ForeignKeyConstraint(["version_id", *key], [f"bis.{table}.{name}" for name in ("version_id", *key)])

    sa.Table("map_unit", tables, of_version(), sa.Column("map_unit", sa.Text, primary_key=True))
    sa.Table(
        "map_component",
        tables,
        *numbered(),
        _column("map_unit", sa.Text),
        _column("rank", sa.Integer),
        _column("code", sa.Text),
        *_optional(share=sa.Double, name=sa.Text),
        sa.CheckConstraint("rank > 0", name="rank_is_positive"),
        sa.CheckConstraint("share BETWEEN 0 AND 1.000001", name="share_is_a_share"),
        _once("version_id", "map_unit", "rank", "code"),
        belongs_to("map_unit", "map_unit"),
    )
    profile_key = (sa.Column(name, sa.Text, primary_key=True) for name in ("code", "profile"))
    sa.Table("typical_profile", tables, of_version(), *profile_key)
    sa.Table(
        "typical_value",
        tables,
        *numbered(),
        *_optional(code=sa.Text, profile=sa.Text, top_cm=sa.Double, bottom_cm=sa.Double),
        _column("property", sa.Text),
        _column("value", sa.Double),
        _column("unit", sa.Text),
        *_optional(low=sa.Double, low_percentile=sa.Double, high=sa.Double, high_percentile=sa.Double),
        sa.CheckConstraint("bottom_cm >= top_cm", name="bottom_is_below_top"),
        sa.CheckConstraint("low <= high AND low_percentile < high_percentile", name="percentiles_are_in_order"),
        belongs_to("typical_profile", "code", "profile"),
    )
