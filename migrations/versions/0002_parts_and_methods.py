"""Reasons for revisions, composite horizons, an index on lab methods, corrected job methods, and derived properties."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects.postgresql import JSONB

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
    op.add_column("run", sa.Column("method_revision", sa.Integer(), nullable=False, server_default="1"), schema="bis")
    op.create_table(
        "method_correction",
        sa.Column("method", sa.Text(), nullable=False),
        sa.Column("revision", sa.Integer(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("method", "revision", name="method_correction_pkey"),
        schema="bis",
    )
    _add_acceptances()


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
