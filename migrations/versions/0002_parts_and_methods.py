"""Reasons, composite horizons, corrected methods, derived properties, renames, classes, credits and shared tiles."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import ARRAY, BIT, JSONB

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("revision", sa.Column("reason", sa.Text()), schema="bis")
    for table in ("horizon", "horizon_history"):
        op.add_column(table, sa.Column("parts", sa.Text()), schema="bis")
    has_method = sa.text("lab_method IS NOT NULL")
    op.create_index("observation_method_idx", "observation", ["property_id"], schema="bis", postgresql_where=has_method)
    for table in ("property", "property_history"):
        op.add_column(table, sa.Column("derivation", JSONB()), schema="bis")
    # In steps, because PostgreSQL 17 adds no column with a default to a table whose rows a SQL function takes.
    op.add_column("run", sa.Column("method_revision", sa.Integer()), schema="bis")
    op.execute("ALTER TABLE bis.run DISABLE TRIGGER USER")
    op.execute("UPDATE bis.run SET method_revision = 1")
    op.execute("ALTER TABLE bis.run ENABLE TRIGGER USER")
    op.alter_column("run", "method_revision", nullable=False, server_default="1", schema="bis")
    op.add_column("run", sa.Column("summary", sa.ARRAY(sa.Text())), schema="bis")
    op.create_table(
        "method_correction",
        sa.Column("method", sa.Text(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("method", "revision", name="method_correction_pkey"),
        schema="bis",
    )
    op.add_column("setting", sa.Column("extent", ARRAY(sa.Double())), schema="bis")
    _add_product_renames()
    _add_acceptances()
    _add_classes()
    _add_shared_tiles()
    for table, parent in (("site", "survey"), ("profile", "site"), ("horizon", "profile"), ("observation", "site")):
        op.drop_constraint(f"{table}_{parent}_id_fkey", table, schema="bis")  # sql/020_rules.sql holds these links
    for table in ("survey", "survey_history"):
        for name in ("title", "owner", "licence", "citation"):
            op.add_column(table, sa.Column(name, sa.Text()), schema="bis")


def _add_shared_tiles() -> None:
    op.create_table(
        "tile_content",
        sa.Column("id", sa.BigInteger(), sa.Identity(), nullable=False),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("cells", BIT(varying=True), nullable=False),
        sa.PrimaryKeyConstraint("id", name="tile_content_pkey"),
        schema="bis",
    )
    op.create_index("tile_content_digest_idx", "tile_content", ["digest"], schema="bis")
    op.execute("""
        ALTER TABLE bis.tile
        ADD content_id bigint CONSTRAINT tile_content_id_fkey REFERENCES bis.tile_content,
        ADD cell_bytes integer,
        ADD summary jsonb""")
    op.create_index("tile_content_id_idx", "tile", ["content_id"], schema="bis")
    op.execute("""
        ALTER TABLE bis.job
        ADD keep integer CONSTRAINT job_keeps_a_version CHECK (keep > 0),
        ADD refit_after integer""")
    op.execute("""
        ALTER TABLE bis.run
        ADD model_run_id integer CONSTRAINT run_model_run_id_fkey REFERENCES bis.run DEFERRABLE,
        ADD tiles jsonb""")


def _add_classes() -> None:
    for table in ("property", "property_history"):
        op.add_column(table, sa.Column("scale", sa.Text()), schema="bis")
        op.add_column(table, sa.Column("classes", ARRAY(sa.Text())), schema="bis")
    for table in ("observation", "observation_history"):
        op.add_column(table, sa.Column("class", sa.Text()), schema="bis")
    op.execute("""
        ALTER TABLE bis.property
        ADD CONSTRAINT property_classes_suit_the_scale CHECK (
            CASE WHEN scale IN ('nominal', 'ordered') THEN cardinality(classes) > 0 IS TRUE
                 ELSE classes IS NULL AND coalesce(scale, 'munsell') = 'munsell' END)""")
    op.execute("""
        ALTER TABLE bis.observation
        DROP CONSTRAINT observation_numbers_suit_the_kind,
        ADD CONSTRAINT observation_numbers_suit_the_kind CHECK (
            CASE kind
                WHEN 'exact' THEN value IS NOT NULL AND lower IS NULL AND upper IS NULL
                WHEN 'interval' THEN value IS NULL AND lower IS NOT NULL AND upper IS NOT NULL
                WHEN 'above' THEN value IS NULL AND lower IS NOT NULL AND upper IS NULL
                WHEN 'below' THEN value IS NULL AND lower IS NULL AND upper IS NOT NULL
                WHEN 'class' THEN num_nonnulls(value, lower, upper, sd) = 0
                ELSE false
            END AND (kind = 'class') = (class IS NOT NULL))""")


def _add_product_renames() -> None:
    def columns() -> list[sa.Column]:
        return [
            sa.Column("old_name", sa.Text(), nullable=False),
            sa.Column("new_name", sa.Text(), nullable=False),
            sa.Column("version_ids", ARRAY(sa.Integer()), nullable=False),
            sa.Column("revision", sa.Integer(), nullable=False),
        ]

    op.create_table(
        "product_rename",
        sa.Column("id", sa.Integer(), sa.Identity(), nullable=False),
        *columns(),
        sa.PrimaryKeyConstraint("id", name="product_rename_pkey"),
        schema="bis",
    )
    op.create_table(
        "product_rename_history",
        sa.Column("id", sa.Integer(), nullable=False),
        *columns(),
        sa.Column("retired_in", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id", name="product_rename_history_pkey"),
        schema="bis",
    )


def _add_acceptances() -> None:
    def columns() -> list[sa.schema.SchemaItem]:
        return [
            sa.Column("finding", sa.BigInteger(), nullable=False),
            sa.Column("site_id", sa.Integer(), nullable=False),
            sa.Column("property_id", sa.Integer()),
            *(sa.Column(name, sa.Text(), nullable=False) for name in ("rule", "message", "reason")),
            sa.Column("revision", sa.Integer(), nullable=False),
        ]

    op.create_table(
        "acceptance",
        sa.Column("id", sa.Integer(), sa.Identity(always=False), nullable=False),
        *columns(),
        sa.CheckConstraint("btrim(reason) <> ''", name="acceptance_has_a_reason"),
        sa.PrimaryKeyConstraint("id", name="acceptance_pkey"),
        sa.UniqueConstraint("finding", name="acceptance_once", postgresql_nulls_not_distinct=True),
        schema="bis",
    )
    op.create_index("acceptance_revision_idx", "acceptance", ["revision"], schema="bis", postgresql_using="brin")
    op.create_table(
        "acceptance_history",
        sa.Column("id", sa.Integer(), nullable=False),
        *columns(),
        sa.Column("retired_in", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id", name="acceptance_history_pkey"),
        schema="bis",
    )
    op.create_index("acceptance_history_site_id_idx", "acceptance_history", ["site_id"], schema="bis")
