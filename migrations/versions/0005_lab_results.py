"""Results that belong to an aliquot, with their lab and date of analysis, and the analyses that were ordered."""

import sqlalchemy as sa
from alembic import context, op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    for table in ("observation", "observation_history"):
        op.execute(f"""
            ALTER TABLE bis.{table}
            ADD aliquot_id integer,
            ADD lab text,
            ADD analysed_on date,
            ADD lab_batch text""")
    _add_orders()
    op.execute("""
        ALTER TABLE bis.aliquot
        DROP CONSTRAINT aliquot_once,
        DROP CONSTRAINT aliquot_site_id_fkey""")
    op.execute("CREATE INDEX aliquot_site_id_idx ON bis.aliquot (site_id)")
    op.execute("CREATE INDEX aliquot_name_idx ON bis.aliquot (name)")
    # The rows are changed in place. A revision of its own would keep every earlier load from being undone.
    op.execute("ALTER TABLE bis.aliquot DISABLE TRIGGER USER; ALTER TABLE bis.observation DISABLE TRIGGER USER")
    _make_numbers_unique()
    _link_observations()
    op.execute("ALTER TABLE bis.aliquot ENABLE TRIGGER USER; ALTER TABLE bis.observation ENABLE TRIGGER USER")
    op.execute("CREATE INDEX observation_aliquot_idx ON bis.observation (aliquot_id) WHERE aliquot_id IS NOT NULL")
    # report.observation reads this function until sql/ has been run.
    context.config.attributes["after_sql_files"].append("DROP FUNCTION IF EXISTS bis.observation_rows")
    op.execute(
        "DROP FUNCTION IF EXISTS "
        "bis.over_depth(integer, float8, float8, boolean, text[], float8, float8, integer, integer[])"
    )


def _add_orders() -> None:
    def columns() -> list[sa.Column[object]]:
        return [
            sa.Column("aliquot_id", sa.Integer(), nullable=False),
            sa.Column("property_id", sa.Integer(), nullable=False),
            sa.Column("ordered_on", sa.Date(), nullable=False),
            sa.Column("lab", sa.Text()),
            sa.Column("revision", sa.Integer(), nullable=False),
        ]

    op.create_table(
        "lab_order",
        sa.Column("id", sa.Integer(), sa.Identity(), nullable=False),
        *columns(),
        sa.PrimaryKeyConstraint("id", name="lab_order_pkey"),
        sa.ForeignKeyConstraint(["aliquot_id"], ["bis.aliquot.id"], name="lab_order_aliquot_id_fkey", deferrable=True),
        sa.ForeignKeyConstraint(
            ["property_id"], ["bis.property.id"], name="lab_order_property_id_fkey", deferrable=True
        ),
        sa.UniqueConstraint("aliquot_id", "property_id", name="lab_order_once", postgresql_nulls_not_distinct=True),
        schema="bis",
    )
    op.create_table(
        "lab_order_history",
        sa.Column("id", sa.Integer(), nullable=False),
        *columns(),
        sa.Column("retired_in", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("retired_in", "id", name="lab_order_history_pkey"),
        schema="bis",
    )


def _make_numbers_unique() -> None:
    """Put the site before a number that several sites of a survey share, so that '2' at site A1 becomes 'A1/2'."""
    connection = op.get_bind()
    statement = sa.text("""
        WITH shared AS (
            SELECT id, name, site || '/' || name AS with_site
            FROM (SELECT a.id, a.name, s.name AS site, count(*) OVER (PARTITION BY s.survey_id, a.name) AS bags
                  FROM bis.aliquot a
                  JOIN bis.site s ON s.id = a.site_id) counted
            WHERE bags > 1
        ), earlier_states AS (
            UPDATE bis.aliquot_history h
            SET name = with_site
            FROM shared
            WHERE (h.id, h.name) = (shared.id, shared.name)
        )
        UPDATE bis.aliquot a
        SET name = with_site
        FROM shared
        WHERE a.id = shared.id""")
    renamed_count = connection.execute(statement).rowcount
    while connection.execute(statement).rowcount:  # a new number may happen to be that of another bag
        pass
    if renamed_count:
        context.config.attributes["remarks"].append(
            f"{renamed_count:,} samples shared their number with others of their survey, and have their site's id put "
            "before it, as in A1/2."
        )


def _link_observations() -> None:
    """Link each observation to the aliquot of its site, date and depths, where there is just one.

    A replaced observation is linked by the aliquots as they were at its last revision, so that an undo keeps the link.
    """
    same_place = """
        a.site_id = o.site_id
        AND (a.observed_on, a.top_cm, a.bottom_cm) IS NOT DISTINCT FROM (o.observed_on, o.top_cm, o.bottom_cm)"""
    is_of_a_layer = "o.property_id NOT IN (SELECT id FROM bis.property WHERE whole_profile)"
    op.execute(f"""
        UPDATE bis.observation o
        SET aliquot_id = a.id
        FROM (SELECT min(id) AS id, site_id, observed_on, top_cm, bottom_cm
              FROM bis.aliquot
              GROUP BY site_id, observed_on, top_cm, bottom_cm
              HAVING count(*) = 1) a
        WHERE {same_place} AND {is_of_a_layer}""")
    op.execute(f"""
        WITH every_aliquot AS (
            SELECT id, site_id, observed_on, top_cm, bottom_cm, revision, NULL::integer AS retired_in
            FROM bis.aliquot
            UNION ALL
            SELECT id, site_id, observed_on, top_cm, bottom_cm, revision, retired_in
            FROM bis.aliquot_history
        ), link AS (
            SELECT o.id, o.retired_in, min(a.id) AS aliquot_id
            FROM bis.observation_history o
            JOIN every_aliquot a ON {same_place}
            WHERE {is_of_a_layer} AND a.revision < o.retired_in AND (a.retired_in < o.retired_in) IS NOT TRUE
            GROUP BY o.id, o.retired_in
            HAVING count(*) = 1
        )
        UPDATE bis.observation_history o
        SET aliquot_id = link.aliquot_id
        FROM link
        WHERE (o.id, o.retired_in) = (link.id, link.retired_in)""")
