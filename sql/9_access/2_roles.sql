-- Three roles, named after the database because a server's roles are shared by its databases.
-- DATABASE_reader reads; DATABASE_surveyor also changes field data; DATABASE_analyst also loads products and runs jobs.
-- None of them can change history, a finished run or a product.

CREATE OR REPLACE FUNCTION bis.role_name(role text) RETURNS text LANGUAGE sql STABLE
RETURN CASE WHEN octet_length(current_database()) > 50 THEN 'bis_' || md5(current_database())
            ELSE current_database() END || '_' || role;

REVOKE ALL ON ALL FUNCTIONS IN SCHEMA bis, report FROM PUBLIC;

DO $$
DECLARE
    name text;
BEGIN
    FOR name IN SELECT bis.role_name(role) FROM unnest(ARRAY['reader', 'surveyor', 'analyst']) role LOOP
        IF NOT EXISTS (SELECT FROM pg_roles WHERE rolname = name) THEN
            IF NOT (SELECT rolsuper OR rolcreaterole FROM pg_roles WHERE rolname = current_user) THEN
                RETURN;  -- the owner works alone until an administrator makes the roles; `bis user add` says how
            END IF;
            EXECUTE format('CREATE ROLE %I NOLOGIN', name);
        END IF;
    END LOOP;
    EXECUTE format($sql$
        GRANT USAGE ON SCHEMA bis, report, layer, result TO %1$I, %2$I, %3$I;
        GRANT SELECT ON ALL TABLES IN SCHEMA bis, report, layer, result TO %1$I, %2$I, %3$I;
        GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA bis, report, layer TO %1$I, %2$I, %3$I;
        GRANT INSERT ON bis.exported_file TO %1$I, %2$I, %3$I;

        GRANT INSERT, UPDATE, DELETE ON bis.property, bis.survey, bis.stratum, bis.site, bis.profile, bis.horizon,
            bis.observation, bis.aliquot, bis.lab_order, bis.code_interval, bis.map_override, bis.column_mapping
            TO %2$I, %3$I;
        GRANT UPDATE, DELETE ON report.site, report.horizon, report.aliquot, report.observation TO %2$I, %3$I;
        GRANT INSERT, UPDATE, DELETE ON bis.acceptance TO %2$I, %3$I;
        GRANT USAGE ON ALL SEQUENCES IN SCHEMA bis TO %2$I, %3$I;

        GRANT INSERT ON bis.product_version, bis.tile, bis.product_row, bis.product_block, bis.run_input, bis.metric,
            bis.map_unit, bis.map_component, bis.typical_profile, bis.typical_value
            TO %3$I;
        GRANT INSERT, DELETE ON bis.job, bis.run, bis.loaded_product, bis.product_rename TO %3$I;
        GRANT UPDATE (definition, needs, is_retired, seed, schedule, due_at, checked_run, checked_revision, keep,
                      refit_after) ON bis.job TO %3$I;
        REVOKE ALL ON FUNCTION bis.content_id, bis.prune_job FROM %2$I;
        GRANT UPDATE (outcome, ended_at, version, error, model, log, summary, tiles, notes, refusal, summary_words)
            ON bis.run TO %3$I;

        GRANT USAGE ON SCHEMA bis_queue TO %1$I, %2$I, %3$I;
        GRANT SELECT ON ALL TABLES IN SCHEMA bis_queue TO %1$I, %2$I;
        GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA bis_queue TO %3$I;
        GRANT USAGE ON ALL SEQUENCES IN SCHEMA bis_queue TO %3$I;
        $sql$, bis.role_name('reader'), bis.role_name('surveyor'), bis.role_name('analyst'));

    -- SECURITY DEFINER functions run as the owner, so a reader must not call them.
    FOR name IN SELECT oid::regprocedure FROM pg_proc WHERE pronamespace = 'bis'::regnamespace AND prosecdef LOOP
        EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %I', name, bis.role_name('reader'));
    END LOOP;
    -- No role may attach a trigger function to a table of its own, such as a temporary one.
    FOR name IN
        SELECT oid::regprocedure
        FROM pg_proc
        WHERE pronamespace = 'bis'::regnamespace AND prorettype = 'trigger'::regtype
    LOOP
        EXECUTE format('REVOKE ALL ON FUNCTION %s FROM %I, %I, %I',
                       name, bis.role_name('reader'), bis.role_name('surveyor'), bis.role_name('analyst'));
    END LOOP;
END $$;
