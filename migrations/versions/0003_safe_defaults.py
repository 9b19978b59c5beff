"""Corrections that concern only some of a method's jobs, runs known to be wrong, and a record of exported files."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    op.add_column("method_correction", sa.Column("job_key", sa.Text()), schema="bis")
    op.create_table(
        "exported_file",
        sa.Column("sha256", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("sha256", name="exported_file_pkey"),
        schema="bis",
    )
    op.add_column("setting", sa.Column("exports_recorded_since", sa.DateTime(timezone=True)), schema="bis")
    op.execute("UPDATE bis.setting SET exports_recorded_since = now()")  # a new database has no row here yet
    # These methods use the keys or the model behind a map, which their earlier runs did not record.
    op.execute("""
        UPDATE bis.run_input input
        SET request = request || '{"with_model": true}'
        FROM bis.run, bis.product_version version
        WHERE run.id = input.run_id AND version.id = input.version_id
          AND version.run_id IS NOT NULL AND version.kind = 'raster'
          AND (run.definition->>'method' = 'compare'
               OR run.definition->>'method' = 'sample' AND run.definition ? 'map')""")
    op.add_column("run", sa.Column("fault", sa.Text()), schema="bis")
    op.execute("ALTER TABLE bis.run DISABLE TRIGGER USER")
    op.execute("""
        UPDATE bis.run
        SET fault = 'it took horizons that may be peat for mineral soil'
        FROM bis.run_input input
        WHERE input.run_id = run.id AND input.request->>'property' IN ('peat_thickness', 'peat_start_depth')
          AND input.site_ids && ARRAY(
              SELECT site_id
              FROM bis.profile
              JOIN bis.horizon ON horizon.profile_id = profile.id
              WHERE coalesce(bottom_cm, 1) > 0
              GROUP BY profile.id
              HAVING count(is_peat) BETWEEN 1 AND count(*) - 1)""")
    op.execute("ALTER TABLE bis.run ENABLE TRIGGER USER")
