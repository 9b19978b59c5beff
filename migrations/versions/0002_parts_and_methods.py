"""The parts of a composite horizon, and an index that tells whether a property has any lab method."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    for table in ("horizon", "horizon_history"):
        op.add_column(table, sa.Column("parts", sa.Text()), schema="bis")
    has_method = sa.text("lab_method IS NOT NULL")
    op.create_index("observation_method_idx", "observation", ["property_id"], schema="bis", postgresql_where=has_method)
