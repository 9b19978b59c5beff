"""The parts of a composite horizon."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    for table in ("horizon", "horizon_history"):
        op.add_column(table, sa.Column("parts", sa.Text()), schema="bis")
