"""A run's notes as data, the subject of each product, and the removal of what earlier releases left behind."""

import sqlalchemy as sa
from alembic import context, op
from sqlalchemy.dialects.postgresql import JSONB

from bis.store.jobs.idle_keys import without_idle_keys

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    _keep_notes_as_data()
    _add_subjects()
    _drop_idle_keys()
    _drop_doubtful_units_from_mappings()
    _drop_replaced_functions()
    # A session takes ids a hundred at a time, which a large load notices.
    op.execute("ALTER TABLE bis.observation ALTER id SET CACHE 100")
    _mend_layers_of_version_1()


def _keep_notes_as_data() -> None:
    for name in ("notes", "refusal", "summary_words"):
        op.add_column("run", sa.Column(name, JSONB()), schema="bis")
    op.execute("ALTER TABLE bis.run DISABLE TRIGGER USER")
    # A stored line does not tell its cause from its remedy, so all of it counts as the cause. The word that marks a
    # warning may follow a depth range.
    op.execute("""
        UPDATE bis.run
        SET notes = (
                SELECT jsonb_agg(jsonb_build_object(
                           'severity', CASE WHEN line ~ 'Warning: ' THEN 'warning' ELSE 'information' END,
                           'cause', jsonb_build_array(regexp_replace(line, 'Warning: ', '')),
                           'remedy', jsonb_build_array()) ORDER BY place)
                FROM unnest(log) WITH ORDINALITY AS lines (line, place)),
            refusal = CASE WHEN error IS NOT NULL THEN jsonb_build_object(
                          'severity', 'refusal', 'cause', jsonb_build_array(error), 'remedy', jsonb_build_array()) END,
            summary_words = to_jsonb(summary)""")
    op.execute("ALTER TABLE bis.run ENABLE TRIGGER USER")


def _add_subjects() -> None:
    """Add the columns, and fill them as far as a run's parameters and a product's details and name leave no doubt."""
    op.execute("""
        ALTER TABLE bis.product_version
        ADD property text,
        ADD statistic text,
        ADD top_cm double precision,
        ADD bottom_cm double precision,
        ADD first_year integer,
        ADD last_year integer""")
    op.execute("""
        WITH depth_range AS (  -- of a job with several. Only its rasters record them, and its tables have their suffix.
            SELECT DISTINCT run_id, details->'settled'->>'suffix' AS suffix, details->'settled'->'depth' AS depth
            FROM bis.product_version
            WHERE details->'settled' ? 'suffix'
        ), product AS (
            SELECT DISTINCT ON (v.id)
                   v.id, v.kind, jsonb_strip_nulls(parameters) AS keys, parameters->>'method' AS method,
                   coalesce(details->'settled'->'depth', d.depth) AS settled_depth,
                   regexp_replace(split_part(v.name, '/', 2), concat(suffix, '$'), '') AS layer
            FROM bis.product_version v
            JOIN bis.run ON run.id = v.run_id
            LEFT JOIN depth_range d ON d.run_id = v.run_id AND right(v.name, length(suffix)) = suffix
            ORDER BY v.id, suffix = details->'settled'->>'suffix' DESC NULLS LAST, length(suffix) DESC
        ), subject AS (
            SELECT id,
                   CASE WHEN method IN ('area_to_point', 'baseline', 'cubist_map', 'ensemble', 'estimate', 'kriging',
                                        'local_adaptation', 'two_step') THEN keys->>'property'
                        WHEN method = 'peat_update' THEN 'peat_thickness'
                        WHEN method = 'texture' THEN coalesce(fraction, 'texture')
                        WHEN method IN ('terrain', 'track') AND kind = 'raster'
                        THEN regexp_replace(layer, '_sd$', '') END AS property,
                   CASE WHEN kind <> 'raster' THEN substring(layer FROM 'cross_validation|variogram|areas')
                        WHEN method = 'terrain' THEN NULL
                        WHEN layer ~ '_sd$' THEN 'sd'
                        WHEN method = 'track' OR layer = fraction THEN 'mean'
                        WHEN layer ~ concat('^', fraction || '_', 'above_') THEN 'probability_above'
                        ELSE regexp_replace(layer, concat('^', fraction || '_'), '') END AS statistic,
                   -- A mass of soil reaches another depth in each core.
                   CASE WHEN NOT keys ? 'soil_mass' THEN coalesce(settled_depth, keys->'depth') END AS depth,
                   CASE WHEN method = 'peat_update' THEN jsonb_build_array(keys->'year', keys->'year')
                        WHEN keys ? 'updated' THEN NULL  -- its points were brought up to the year of another job
                        WHEN keys ?| ARRAY['later_survey', 'later_years']
                        THEN jsonb_build_array(keys->'years'->0, keys->'later_years'->1)
                        ELSE keys->'years' END AS years
            FROM product,
                 substring(CASE WHEN method = 'texture' THEN layer END FROM '^(clay|silt|sand)(_|$)') fraction
        )
        UPDATE bis.product_version v
        SET property = subject.property,
            statistic = subject.statistic,
            top_cm = (depth->>0)::float8,
            bottom_cm = (depth->>1)::float8,
            first_year = CASE WHEN years->>1 IS NOT NULL THEN (years->>0)::integer END,
            last_year = CASE WHEN years->>0 IS NOT NULL THEN (years->>1)::integer END
        FROM subject
        WHERE subject.id = v.id""")


def _drop_idle_keys() -> None:
    """From the jobs and from their runs alike, so that a job that was current stays so."""
    connection = op.get_bind()
    op.execute("ALTER TABLE bis.run DISABLE TRIGGER USER")
    for name in ("job", "run"):
        table = sa.table(name, sa.column("id"), sa.column("definition", JSONB), schema="bis")
        for row_id, definition in connection.execute(table.select()).all():
            remaining = without_idle_keys(definition)
            if remaining != definition:
                connection.execute(table.update().where(table.c.id == row_id).values(definition=remaining))
    op.execute("ALTER TABLE bis.run ENABLE TRIGGER USER")


def _drop_doubtful_units_from_mappings() -> None:
    """A column under a merged cell with a unit had a title such as 'sand (perhaps %)', and is known as 'sand'."""
    op.execute(r"""
        UPDATE bis.column_mapping
        SET options = regexp_replace(options::text, ' \(perhaps ([^()"]|\([^()"]*\))*\)', '', 'g')::jsonb""")


def _drop_replaced_functions() -> None:
    """Those that `sql/` no longer makes, or makes with other arguments."""
    op.execute("""
        DROP FUNCTION IF EXISTS
            bis.estimate_options, bis.estimate_note(jsonb), bis.estimates_pooling_note(jsonb[]),
            bis.sample_in_domains(jsonb), bis.site_numbers(jsonb),
            bis.share_up_to(bis.sampled[], float8, float8, text), bis.estimates(bis.sampled[], float8, text),
            bis.values_around, bis.is_other_material""")


def _mend_layers_of_version_1() -> None:
    """Its views of rasters read bis.tile itself, and its tables of points had no view. Both steps need `sql/`."""
    after_sql_files = context.config.attributes["after_sql_files"]
    after_sql_files.append("""
        DO $$
        DECLARE
            old_view regclass;
        BEGIN
            FOR old_view IN
                SELECT DISTINCT ev_class
                FROM pg_depend
                JOIN pg_rewrite ON pg_rewrite.oid = objid AND classid = 'pg_rewrite'::regclass
                JOIN pg_class ON pg_class.oid = ev_class AND relnamespace = 'layer'::regnamespace
                WHERE refobjid = 'bis.tile'::regclass
                  AND obj_description(ev_class, 'pg_class') LIKE 'The latest raster %'
            LOOP
                EXECUTE format('CREATE OR REPLACE VIEW %s AS SELECT id, rast FROM bis.tile_raster '
                               'WHERE step = 1 AND version_id = (SELECT bis.find_version(%L))',
                               old_view,
                               substring(obj_description(old_view, 'pg_class') FROM 'The latest raster (.*)'));
            END LOOP;
        END $$""")
