"""The baseline: every table."""

# ruff: noqa: E501

import sqlalchemy as sa
from alembic import context, op
from geoalchemy2 import Geometry, Raster
from sqlalchemy.dialects import postgresql

revision = "0001"
down_revision = None


def upgrade() -> None:
    srid = context.config.attributes["srid"]
    op.create_table(
        "aliquot_history",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("site_id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("observed_on", sa.Date(), nullable=True),
        sa.Column("date_precision", sa.Text(), nullable=False),
        sa.Column("top_cm", sa.Double(), nullable=True),
        sa.Column("bottom_cm", sa.Double(), nullable=True),
        sa.Column("storage", sa.Text(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("retired_in", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id", name="aliquot_history_pkey"),
        schema="bis",
    )
    op.create_index("aliquot_history_site_id_idx", "aliquot_history", ["site_id"], unique=False, schema="bis")
    op.create_table(
        "code_interval_history",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("code", sa.Text(), nullable=False),
        sa.Column("property_id", sa.Integer(), nullable=False),
        sa.Column("lower", sa.Double(), nullable=True),
        sa.Column("upper", sa.Double(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("retired_in", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id", name="code_interval_history_pkey"),
        schema="bis",
    )
    op.create_table(
        "column_mapping",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("options", postgresql.JSONB(), nullable=False),
        sa.PrimaryKeyConstraint("name", name="column_mapping_pkey"),
        schema="bis",
    )
    op.create_table(
        "horizon_history",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("profile_id", sa.Integer(), nullable=False),
        sa.Column("top_cm", sa.Double(), nullable=False),
        sa.Column("bottom_cm", sa.Double(), nullable=True),
        sa.Column("designation", sa.Text(), nullable=True),
        sa.Column("texture", sa.Text(), nullable=True),
        sa.Column("peat_type", sa.Text(), nullable=True),
        sa.Column("is_peat", sa.Boolean(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("retired_in", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id", name="horizon_history_pkey"),
        schema="bis",
    )
    op.create_index("horizon_history_profile_id_idx", "horizon_history", ["profile_id"], unique=False, schema="bis")
    op.create_table(
        "job",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("definition", postgresql.JSONB(), nullable=False),
        sa.Column("needs", postgresql.ARRAY(sa.Text()), nullable=False),
        sa.Column("is_retired", sa.Boolean(), server_default=sa.text("false"), nullable=False),
        sa.Column("seed", sa.BigInteger(), nullable=True),
        sa.Column("schedule", sa.Text(), nullable=True),
        sa.Column("due_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("checked_run", sa.Integer(), nullable=True),
        sa.Column("checked_revision", sa.Integer(), nullable=True),
        sa.PrimaryKeyConstraint("id", name="job_pkey"),
        sa.UniqueConstraint("name", name="job_once", postgresql_nulls_not_distinct=True),
        schema="bis",
    )
    op.create_table(
        "loaded_product_history",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("version_id", sa.Integer(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("retired_in", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id", name="loaded_product_history_pkey"),
        schema="bis",
    )
    op.create_table(
        "map_override",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("job", sa.Text(), nullable=False),
        sa.Column("geom", Geometry("POINT", srid, spatial_index=False), nullable=False),
        sa.Column("code", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), server_default="", nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="map_override_pkey"),
        sa.UniqueConstraint("job", "geom", name="map_override_once", postgresql_nulls_not_distinct=True),
        schema="bis",
    )
    op.create_table(
        "map_override_history",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("job", sa.Text(), nullable=False),
        sa.Column("geom", Geometry("POINT", srid, spatial_index=False), nullable=False),
        sa.Column("code", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("retired_in", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id", name="map_override_history_pkey"),
        schema="bis",
    )
    op.create_table(
        "observation_history",
        sa.Column("id", sa.BigInteger(), nullable=False),
        sa.Column("site_id", sa.Integer(), nullable=False),
        sa.Column("property_id", sa.Integer(), nullable=False),
        sa.Column("top_cm", sa.Double(), nullable=True),
        sa.Column("bottom_cm", sa.Double(), nullable=True),
        sa.Column("value", sa.Double(), nullable=True),
        sa.Column("lower", sa.Double(), nullable=True),
        sa.Column("upper", sa.Double(), nullable=True),
        sa.Column("sd", sa.Double(), nullable=True),
        sa.Column("observed_on", sa.Date(), nullable=True),
        sa.Column("date_precision", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("replicate", sa.Integer(), nullable=False),
        sa.Column("lab_method", sa.Text(), nullable=True),
        sa.Column("typed", sa.Text(), nullable=True),
        sa.Column("typed_unit", sa.Text(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("retired_in", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id", name="observation_history_pkey"),
        schema="bis",
    )
    op.create_index("observation_history_site_id_idx", "observation_history", ["site_id"], unique=False, schema="bis")
    op.create_table(
        "profile_history",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("site_id", sa.Integer(), nullable=False),
        sa.Column("observed_on", sa.Date(), nullable=True),
        sa.Column("date_precision", sa.Text(), nullable=False),
        sa.Column("soil_code", sa.Text(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("retired_in", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id", name="profile_history_pkey"),
        schema="bis",
    )
    op.create_index("profile_history_site_id_idx", "profile_history", ["site_id"], unique=False, schema="bis")
    op.create_table(
        "property",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("unit", sa.Text(), nullable=False),
        sa.Column("minimum", sa.Double(), nullable=True),
        sa.Column("maximum", sa.Double(), nullable=True),
        sa.Column("usual_low", sa.Double(), nullable=True),
        sa.Column("usual_high", sa.Double(), nullable=True),
        sa.Column("whole_profile", sa.Boolean(), server_default=sa.text("false"), nullable=False),
        sa.Column("built_in", sa.Boolean(), server_default=sa.text("false"), nullable=False),
        sa.Column("description", sa.Text(), server_default="", nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.CheckConstraint("name ~ '^[a-z][a-z0-9_]*$'", name="property_name_is_plain"),
        sa.CheckConstraint("minimum < maximum", name="property_bounds_in_order"),
        sa.PrimaryKeyConstraint("id", name="property_pkey"),
        sa.UniqueConstraint("name", name="property_once", postgresql_nulls_not_distinct=True),
        schema="bis",
    )
    op.create_table(
        "property_history",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("unit", sa.Text(), nullable=False),
        sa.Column("minimum", sa.Double(), nullable=True),
        sa.Column("maximum", sa.Double(), nullable=True),
        sa.Column("usual_low", sa.Double(), nullable=True),
        sa.Column("usual_high", sa.Double(), nullable=True),
        sa.Column("whole_profile", sa.Boolean(), nullable=False),
        sa.Column("built_in", sa.Boolean(), nullable=False),
        sa.Column("description", sa.Text(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("retired_in", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id", name="property_history_pkey"),
        schema="bis",
    )
    op.create_table(
        "revision",
        sa.Column("id", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("author", sa.Text(), server_default=sa.text("SESSION_USER"), nullable=False),
        sa.Column("summary", sa.Text(), nullable=False),
        sa.Column("undoes", sa.Integer(), nullable=True),
        sa.Column("transaction_key", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(["undoes"], ["bis.revision.id"], name="revision_undoes_fkey", deferrable=True),
        sa.PrimaryKeyConstraint("id", name="revision_pkey"),
        schema="bis",
    )
    op.create_table(
        "setting",
        sa.Column("only_row", sa.Boolean(), server_default=sa.text("true"), nullable=False),
        sa.Column("srid", sa.Integer(), nullable=False),
        sa.Column("schema_version", sa.Integer(), nullable=False),
        sa.CheckConstraint("only_row", name="setting_has_one_row"),
        sa.PrimaryKeyConstraint("only_row", name="setting_pkey"),
        schema="bis",
    )
    op.create_table(
        "site_history",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("survey_id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("geom", Geometry("POINT", srid, spatial_index=False), nullable=False),
        sa.Column("delivered_x", sa.Double(), nullable=True),
        sa.Column("delivered_y", sa.Double(), nullable=True),
        sa.Column("delivered_crs", sa.Text(), nullable=True),
        sa.Column("accuracy_m", sa.Double(), nullable=True),
        sa.Column("stratum", sa.Text(), nullable=True),
        sa.Column("primary_unit", sa.Text(), nullable=True),
        sa.Column("outcome", sa.Text(), nullable=True),
        sa.Column("labels", postgresql.JSONB(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("retired_in", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id", name="site_history_pkey"),
        schema="bis",
    )
    op.create_index("site_history_id_idx", "site_history", ["id"], unique=False, schema="bis")
    op.create_table(
        "stratum_history",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("survey_id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("area_ha", sa.Double(), nullable=False),
        sa.Column("group_name", sa.Text(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("retired_in", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id", name="stratum_history_pkey"),
        schema="bis",
    )
    op.create_table(
        "survey_history",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("is_probability_sample", sa.Boolean(), nullable=True),
        sa.Column("plan_id", sa.Integer(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("retired_in", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id", name="survey_history_pkey"),
        schema="bis",
    )
    op.create_table(
        "change",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("table_name", sa.Text(), nullable=False),
        sa.Column("added", sa.Integer(), nullable=False),
        sa.Column("removed", sa.Integer(), nullable=False),
        sa.Column("property_id", sa.Integer(), nullable=True),
        sa.Column("survey_ids", postgresql.ARRAY(sa.Integer()), nullable=True),
        sa.Column("site_ids", postgresql.ARRAY(sa.Integer()), nullable=True),
        sa.ForeignKeyConstraint(["revision"], ["bis.revision.id"], name="change_revision_fkey", deferrable=True),
        sa.PrimaryKeyConstraint("id", name="change_pkey"),
        schema="bis",
    )
    op.create_index("change_revision_idx", "change", ["revision"], unique=False, schema="bis")
    op.create_table(
        "code_interval",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("code", sa.Text(), nullable=False),
        sa.Column("property_id", sa.Integer(), nullable=False),
        sa.Column("lower", sa.Double(), nullable=True),
        sa.Column("upper", sa.Double(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.CheckConstraint(
            "abs(lower) < 'Infinity' AND abs(upper) < 'Infinity'", name="code_interval_numbers_are_finite"
        ),
        sa.CheckConstraint(
            "upper >= lower AND num_nonnulls(lower, upper) > 0", name="code_interval_upper_is_above_lower"
        ),
        sa.ForeignKeyConstraint(
            ["property_id"], ["bis.property.id"], name="code_interval_property_id_fkey", deferrable=True
        ),
        sa.PrimaryKeyConstraint("id", name="code_interval_pkey"),
        sa.UniqueConstraint("code", "property_id", name="code_interval_once", postgresql_nulls_not_distinct=True),
        schema="bis",
    )
    op.create_table(
        "run",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("job_id", sa.Integer(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("definition", postgresql.JSONB(), nullable=False),
        sa.Column("parameters", postgresql.JSONB(), nullable=False),
        sa.Column("software", postgresql.JSONB(), nullable=False),
        sa.Column("author", sa.Text(), server_default=sa.text("SESSION_USER"), nullable=False),
        sa.Column("backend_pid", sa.Integer(), server_default=sa.text("pg_backend_pid()"), nullable=False),
        sa.Column(
            "started_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("outcome", sa.Text(), server_default="running", nullable=False),
        sa.Column("ended_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("version", sa.Integer(), nullable=True),
        sa.Column("seed", sa.BigInteger(), nullable=True),
        sa.Column("error", sa.Text(), nullable=True),
        sa.Column("model", postgresql.JSONB(), nullable=True),
        sa.Column("log", postgresql.ARRAY(sa.Text()), nullable=True),
        sa.CheckConstraint("(outcome = 'succeeded') = (version IS NOT NULL)", name="run_success_has_a_version"),
        sa.CheckConstraint("outcome IN ('running', 'succeeded', 'failed')", name="run_outcome_is_known"),
        sa.ForeignKeyConstraint(["job_id"], ["bis.job.id"], name="run_job_id_fkey", deferrable=True),
        sa.ForeignKeyConstraint(["revision"], ["bis.revision.id"], name="run_revision_fkey", deferrable=True),
        sa.PrimaryKeyConstraint("id", name="run_pkey"),
        sa.UniqueConstraint("job_id", "version", name="run_once"),
        schema="bis",
    )
    op.create_table(
        "source_file",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.Column("size_bytes", sa.BigInteger(), nullable=False),
        sa.ForeignKeyConstraint(["revision"], ["bis.revision.id"], name="source_file_revision_fkey", deferrable=True),
        sa.PrimaryKeyConstraint("id", name="source_file_pkey"),
        schema="bis",
    )
    op.create_index("source_file_revision_idx", "source_file", ["revision"], unique=False, schema="bis")
    op.create_table(
        "metric",
        sa.Column("run_id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("value", sa.Double(), nullable=True),
        sa.ForeignKeyConstraint(["run_id"], ["bis.run.id"], name="metric_run_id_fkey", deferrable=True),
        sa.PrimaryKeyConstraint("run_id", "name", name="metric_pkey"),
        schema="bis",
    )
    op.create_table(
        "product_version",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("checksum", sa.Text(), nullable=False),
        sa.Column("is_categorical", sa.Boolean(), server_default=sa.text("false"), nullable=False),
        sa.Column("details", postgresql.JSONB(), nullable=False),
        sa.Column(
            "created_at", sa.DateTime(timezone=True), server_default=sa.text("clock_timestamp()"), nullable=False
        ),
        sa.Column("run_id", sa.Integer(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=True),
        sa.Column("unit", sa.Text(), nullable=True),
        sa.Column("pruned_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("srid", sa.Integer(), nullable=True),
        sa.Column("width", sa.Integer(), nullable=True),
        sa.Column("height", sa.Integer(), nullable=True),
        sa.Column("left_x", sa.Double(), nullable=True),
        sa.Column("top_y", sa.Double(), nullable=True),
        sa.Column("cell_width", sa.Double(), nullable=True),
        sa.Column("cell_height", sa.Double(), nullable=True),
        sa.CheckConstraint(
            "kind IN ('raster', 'map', 'table', 'track', 'spectra')", name="product_version_kind_is_known"
        ),
        sa.CheckConstraint("num_nonnulls(run_id, revision) = 1", name="product_version_is_loaded_or_made"),
        sa.ForeignKeyConstraint(
            ["revision"], ["bis.revision.id"], name="product_version_revision_fkey", deferrable=True
        ),
        sa.ForeignKeyConstraint(["run_id"], ["bis.run.id"], name="product_version_run_id_fkey", deferrable=True),
        sa.PrimaryKeyConstraint("id", name="product_version_pkey"),
        sa.UniqueConstraint("name", "version", name="product_version_once", postgresql_nulls_not_distinct=True),
        schema="bis",
    )
    op.create_index("product_version_run_id_idx", "product_version", ["run_id"], unique=False, schema="bis")
    op.create_table(
        "loaded_product",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("version_id", sa.Integer(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(
            ["version_id"], ["bis.product_version.id"], name="loaded_product_version_id_fkey", deferrable=True
        ),
        sa.PrimaryKeyConstraint("id", name="loaded_product_pkey"),
        sa.UniqueConstraint("version_id", name="loaded_product_once", postgresql_nulls_not_distinct=True),
        schema="bis",
    )
    op.create_table(
        "product_block",
        sa.Column("version_id", sa.Integer(), nullable=False),
        sa.Column("position", sa.Integer(), nullable=False),
        sa.Column("data", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["version_id"],
            ["bis.product_version.id"],
            name="product_block_version_id_fkey",
            initially="DEFERRED",
            deferrable=True,
        ),
        sa.PrimaryKeyConstraint("version_id", "position", name="product_block_pkey"),
        schema="bis",
    )
    op.create_table(
        "product_row",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("version_id", sa.Integer(), nullable=False),
        sa.Column("part", sa.Text(), nullable=False),
        sa.Column("position", sa.Integer(), nullable=False),
        sa.Column("data", postgresql.JSONB(), nullable=False),
        sa.Column("geom", Geometry("GEOMETRY", srid, spatial_index=False), nullable=True),
        sa.ForeignKeyConstraint(
            ["version_id"],
            ["bis.product_version.id"],
            name="product_row_version_id_fkey",
            initially="DEFERRED",
            deferrable=True,
        ),
        sa.PrimaryKeyConstraint("id", name="product_row_pkey"),
        sa.UniqueConstraint(
            "version_id", "part", "position", name="product_row_once", postgresql_nulls_not_distinct=True
        ),
        schema="bis",
    )
    op.create_index(
        "product_row_geom_idx",
        "product_row",
        ["geom"],
        unique=False,
        schema="bis",
        postgresql_using="gist",
        postgresql_where=sa.text("geom IS NOT NULL"),
    )
    op.create_table(
        "run_input",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("run_id", sa.Integer(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("request", postgresql.JSONB(), nullable=False),
        sa.Column("version_id", sa.Integer(), nullable=True),
        sa.Column("row_count", sa.Integer(), nullable=True),
        sa.Column("site_ids", postgresql.ARRAY(sa.Integer()), nullable=True),
        sa.Column("revisions", postgresql.ARRAY(sa.Integer()), nullable=True),
        sa.ForeignKeyConstraint(["run_id"], ["bis.run.id"], name="run_input_run_id_fkey", deferrable=True),
        sa.ForeignKeyConstraint(
            ["version_id"], ["bis.product_version.id"], name="run_input_version_id_fkey", deferrable=True
        ),
        sa.PrimaryKeyConstraint("id", name="run_input_pkey"),
        schema="bis",
    )
    op.create_index("run_input_run_id_idx", "run_input", ["run_id"], unique=False, schema="bis")
    op.create_index("run_input_version_id_idx", "run_input", ["version_id"], unique=False, schema="bis")
    op.create_table(
        "survey",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("is_probability_sample", sa.Boolean(), nullable=True),
        sa.Column("plan_id", sa.Integer(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.CheckConstraint("btrim(name) <> ''", name="survey_has_a_name"),
        sa.ForeignKeyConstraint(["plan_id"], ["bis.product_version.id"], name="survey_plan_id_fkey", deferrable=True),
        sa.PrimaryKeyConstraint("id", name="survey_pkey"),
        sa.UniqueConstraint("name", name="survey_once", postgresql_nulls_not_distinct=True),
        schema="bis",
    )
    op.create_table(
        "tile",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("version_id", sa.Integer(), nullable=False),
        sa.Column("step", sa.Integer(), nullable=False),
        sa.Column("tile_row", sa.Integer(), nullable=False),
        sa.Column("tile_column", sa.Integer(), nullable=False),
        sa.Column("rast", Raster(spatial_index=False), nullable=False),
        sa.ForeignKeyConstraint(
            ["version_id"],
            ["bis.product_version.id"],
            name="tile_version_id_fkey",
            initially="DEFERRED",
            deferrable=True,
        ),
        sa.PrimaryKeyConstraint("id", name="tile_pkey"),
        sa.UniqueConstraint(
            "version_id", "step", "tile_row", "tile_column", name="tile_once", postgresql_nulls_not_distinct=True
        ),
        schema="bis",
    )
    op.create_table(
        "site",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("survey_id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("geom", Geometry("POINT", srid, spatial_index=False), nullable=False),
        sa.Column("delivered_x", sa.Double(), nullable=True),
        sa.Column("delivered_y", sa.Double(), nullable=True),
        sa.Column("delivered_crs", sa.Text(), nullable=True),
        sa.Column("accuracy_m", sa.Double(), nullable=True),
        sa.Column("stratum", sa.Text(), nullable=True),
        sa.Column("primary_unit", sa.Text(), nullable=True),
        sa.Column("outcome", sa.Text(), nullable=True),
        sa.Column("labels", postgresql.JSONB(), server_default="{}", nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.CheckConstraint("accuracy_m >= 0 AND accuracy_m < 'Infinity'", name="site_accuracy_is_not_negative"),
        sa.CheckConstraint("btrim(name) <> ''", name="site_has_a_name"),
        sa.CheckConstraint("jsonb_typeof(labels) = 'object'", name="site_labels_are_an_object"),
        sa.CheckConstraint("outcome IN ('sampled', 'refused', 'not soil')", name="site_outcome_is_known"),
        sa.CheckConstraint(
            "coalesce(abs(ST_X(geom)) < 1e8 AND abs(ST_Y(geom)) < 1e8, false)", name="site_has_a_position"
        ),
        sa.ForeignKeyConstraint(["survey_id"], ["bis.survey.id"], name="site_survey_id_fkey", deferrable=True),
        sa.PrimaryKeyConstraint("id", name="site_pkey"),
        sa.UniqueConstraint("survey_id", "name", name="site_once", postgresql_nulls_not_distinct=True),
        schema="bis",
    )
    op.create_index("site_geom_idx", "site", ["geom"], unique=False, schema="bis", postgresql_using="gist")
    op.create_index("site_revision_idx", "site", ["revision"], unique=False, schema="bis", postgresql_using="brin")
    op.create_table(
        "stratum",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("survey_id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("area_ha", sa.Double(), nullable=False),
        sa.Column("group_name", sa.Text(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.CheckConstraint("area_ha > 0 AND area_ha < 'Infinity'", name="stratum_area_is_positive"),
        sa.ForeignKeyConstraint(["survey_id"], ["bis.survey.id"], name="stratum_survey_id_fkey", deferrable=True),
        sa.PrimaryKeyConstraint("id", name="stratum_pkey"),
        sa.UniqueConstraint("survey_id", "name", name="stratum_once", postgresql_nulls_not_distinct=True),
        schema="bis",
    )
    op.create_table(
        "aliquot",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("site_id", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("observed_on", sa.Date(), nullable=True),
        sa.Column("date_precision", sa.Text(), server_default="day", nullable=False),
        sa.Column("top_cm", sa.Double(), nullable=True),
        sa.Column("bottom_cm", sa.Double(), nullable=True),
        sa.Column("storage", sa.Text(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.CheckConstraint(
            "date_precision IN ('day', 'month', 'year') AND observed_on BETWEEN '1700-01-01' AND '2200-01-01'",
            name="aliquot_date_is_sound",
        ),
        sa.CheckConstraint("bottom_cm >= top_cm", name="aliquot_bottom_is_below_top"),
        sa.CheckConstraint(
            "top_cm BETWEEN -500 AND 100000 AND bottom_cm <= 100000", name="aliquot_depths_are_possible"
        ),
        sa.ForeignKeyConstraint(["site_id"], ["bis.site.id"], name="aliquot_site_id_fkey", deferrable=True),
        sa.PrimaryKeyConstraint("id", name="aliquot_pkey"),
        sa.UniqueConstraint("site_id", "name", name="aliquot_once", postgresql_nulls_not_distinct=True),
        schema="bis",
    )
    op.create_index(
        "aliquot_revision_idx", "aliquot", ["revision"], unique=False, schema="bis", postgresql_using="brin"
    )
    op.create_table(
        "observation",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("site_id", sa.Integer(), nullable=False),
        sa.Column("property_id", sa.Integer(), nullable=False),
        sa.Column("top_cm", sa.Double(), nullable=True),
        sa.Column("bottom_cm", sa.Double(), nullable=True),
        sa.Column("value", sa.Double(), nullable=True),
        sa.Column("lower", sa.Double(), nullable=True),
        sa.Column("upper", sa.Double(), nullable=True),
        sa.Column("sd", sa.Double(), nullable=True),
        sa.Column("observed_on", sa.Date(), nullable=True),
        sa.Column("date_precision", sa.Text(), server_default="day", nullable=False),
        sa.Column("kind", sa.Text(), server_default="exact", nullable=False),
        sa.Column("replicate", sa.Integer(), server_default="1", nullable=False),
        sa.Column("lab_method", sa.Text(), nullable=True),
        sa.Column("typed", sa.Text(), nullable=True),
        sa.Column("typed_unit", sa.Text(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.CheckConstraint(
            "CASE kind WHEN 'exact' THEN value IS NOT NULL AND lower IS NULL AND upper IS NULL WHEN 'interval' THEN value IS NULL AND lower IS NOT NULL AND upper IS NOT NULL WHEN 'above' THEN value IS NULL AND lower IS NOT NULL AND upper IS NULL WHEN 'below' THEN value IS NULL AND lower IS NULL AND upper IS NOT NULL ELSE false END",
            name="observation_numbers_suit_the_kind",
        ),
        sa.CheckConstraint(
            "abs(value) < 'Infinity' AND abs(lower) < 'Infinity' AND abs(upper) < 'Infinity' AND abs(sd) < 'Infinity' AND sd >= 0",
            name="observation_numbers_are_finite",
        ),
        sa.CheckConstraint(
            "date_precision IN ('day', 'month', 'year') AND observed_on BETWEEN '1700-01-01' AND '2200-01-01'",
            name="observation_date_is_sound",
        ),
        sa.CheckConstraint(
            "bottom_cm >= top_cm AND (bottom_cm IS NULL OR top_cm IS NOT NULL)", name="observation_bottom_is_below_top"
        ),
        sa.CheckConstraint(
            "top_cm BETWEEN -500 AND 100000 AND bottom_cm <= 100000", name="observation_depths_are_possible"
        ),
        sa.CheckConstraint("upper > lower", name="observation_upper_is_above_lower"),
        sa.ForeignKeyConstraint(["site_id"], ["bis.site.id"], name="observation_site_id_fkey", deferrable=True),
        sa.PrimaryKeyConstraint("id", name="observation_pkey"),
        sa.UniqueConstraint(
            "site_id",
            "property_id",
            "observed_on",
            "top_cm",
            "bottom_cm",
            "lab_method",
            "replicate",
            name="observation_once",
            postgresql_nulls_not_distinct=True,
        ),
        schema="bis",
    )
    op.create_index(
        "observation_revision_idx", "observation", ["revision"], unique=False, schema="bis", postgresql_using="brin"
    )
    op.create_table(
        "profile",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("site_id", sa.Integer(), nullable=False),
        sa.Column("observed_on", sa.Date(), nullable=True),
        sa.Column("date_precision", sa.Text(), server_default="day", nullable=False),
        sa.Column("soil_code", sa.Text(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.CheckConstraint(
            "date_precision IN ('day', 'month', 'year') AND observed_on BETWEEN '1700-01-01' AND '2200-01-01'",
            name="profile_date_is_sound",
        ),
        sa.ForeignKeyConstraint(["site_id"], ["bis.site.id"], name="profile_site_id_fkey", deferrable=True),
        sa.PrimaryKeyConstraint("id", name="profile_pkey"),
        sa.UniqueConstraint("site_id", "observed_on", name="profile_once", postgresql_nulls_not_distinct=True),
        schema="bis",
    )
    op.create_index(
        "profile_revision_idx", "profile", ["revision"], unique=False, schema="bis", postgresql_using="brin"
    )
    op.create_table(
        "horizon",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        sa.Column("profile_id", sa.Integer(), nullable=False),
        sa.Column("top_cm", sa.Double(), nullable=False),
        sa.Column("bottom_cm", sa.Double(), nullable=True),
        sa.Column("designation", sa.Text(), nullable=True),
        sa.Column("texture", sa.Text(), nullable=True),
        sa.Column("peat_type", sa.Text(), nullable=True),
        sa.Column("is_peat", sa.Boolean(), nullable=True),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.CheckConstraint("bottom_cm > top_cm", name="horizon_bottom_is_below_top"),
        sa.CheckConstraint(
            "top_cm BETWEEN -500 AND 100000 AND bottom_cm <= 100000", name="horizon_depths_are_possible"
        ),
        sa.ForeignKeyConstraint(["profile_id"], ["bis.profile.id"], name="horizon_profile_id_fkey", deferrable=True),
        sa.PrimaryKeyConstraint("id", name="horizon_pkey"),
        sa.UniqueConstraint("profile_id", "top_cm", name="horizon_once", postgresql_nulls_not_distinct=True),
        schema="bis",
    )
    op.create_index(
        "horizon_revision_idx", "horizon", ["revision"], unique=False, schema="bis", postgresql_using="brin"
    )
