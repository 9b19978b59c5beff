"""Map units, their components and typical profiles get tables of their own, and results get typed views."""

from alembic import context, op

revision = "0006"
down_revision = "0005"

_TABLES = """
    CREATE TABLE bis.map_unit (
        version_id integer NOT NULL REFERENCES bis.product_version DEFERRABLE INITIALLY DEFERRED,
        map_unit text NOT NULL,
        PRIMARY KEY (version_id, map_unit));
    CREATE TABLE bis.map_component (
        version_id integer NOT NULL,
        position integer NOT NULL,
        map_unit text NOT NULL,
        rank integer NOT NULL CONSTRAINT map_component_rank_is_positive CHECK (rank > 0),
        code text NOT NULL,
        share float8 CONSTRAINT map_component_share_is_a_share CHECK (share BETWEEN 0 AND 1.000001),
        name text,
        PRIMARY KEY (version_id, position),
        CONSTRAINT map_component_once UNIQUE NULLS NOT DISTINCT (version_id, map_unit, rank, code),
        CONSTRAINT map_component_version_id_fkey FOREIGN KEY (version_id, map_unit) REFERENCES bis.map_unit);
    CREATE TABLE bis.typical_profile (
        version_id integer NOT NULL REFERENCES bis.product_version DEFERRABLE INITIALLY DEFERRED,
        code text NOT NULL,
        profile text NOT NULL,
        PRIMARY KEY (version_id, code, profile));
    CREATE TABLE bis.typical_value (
        version_id integer NOT NULL,
        position integer NOT NULL,
        code text,
        profile text,
        top_cm float8,
        bottom_cm float8,
        property text NOT NULL,
        value float8 NOT NULL,
        unit text NOT NULL,
        low float8,
        low_percentile float8,
        high float8,
        high_percentile float8,
        PRIMARY KEY (version_id, position),
        CONSTRAINT typical_value_bottom_is_below_top CHECK (bottom_cm >= top_cm),
        CONSTRAINT typical_value_percentiles_are_in_order CHECK (low <= high AND low_percentile < high_percentile),
        CONSTRAINT typical_value_version_id_fkey FOREIGN KEY (version_id, code, profile) REFERENCES bis.typical_profile)
"""
_MOVE_ROWS = """
    INSERT INTO bis.map_unit
    SELECT DISTINCT version_id, data->>'map_unit'
    FROM bis.product_row
    JOIN bis.product_version v ON v.id = version_id
    WHERE kind = 'map' AND data->>'map_unit' IS NOT NULL;

    INSERT INTO bis.typical_profile
    SELECT DISTINCT version_id, data->>'code', data->>'profile'
    FROM bis.product_row
    WHERE part = 'typical' AND data->>'code' IS NOT NULL AND data->>'profile' IS NOT NULL;

    INSERT INTO bis.map_component
    SELECT typed.*
    FROM bis.product_row, jsonb_populate_record(
        NULL::bis.map_component, data || jsonb_build_object('version_id', version_id, 'position', position)) typed
    WHERE part = 'components';

    INSERT INTO bis.typical_value
    SELECT typed.*
    FROM bis.product_row, jsonb_populate_record(
        NULL::bis.typical_value, data || jsonb_build_object('version_id', version_id, 'position', position)) typed
    WHERE part = 'typical';

    DELETE FROM bis.product_row WHERE part IN ('components', 'typical');
    SET CONSTRAINTS ALL IMMEDIATE
"""


def upgrade() -> None:
    op.execute(_TABLES)
    op.execute(_MOVE_ROWS)
    context.config.attributes["after_sql_files"] += [
        "DROP FUNCTION IF EXISTS bis.add_layer(text, text)",
        """
        SELECT bis.show_version(v)
        FROM (SELECT v FROM bis.product_version v WHERE id = bis.find_version(name) ORDER BY id) latest""",
    ]
