-- The rules for aliquots. A number names one bag in its survey, and a result has the site, date and depths of its bag.

-- The planner's statistics do not know a statement's own rows, and may still say that a table is empty. It would then
-- compare each row with every other. The caller names enable_nestloop in a SET clause, so that this ends with its call.
CREATE OR REPLACE FUNCTION bis.expect_rows(row_count bigint) RETURNS text LANGUAGE sql
RETURN set_config('enable_nestloop', (row_count < 2000)::text, true);

-- The trigger's argument is SQL for the numbers that the statement may have made ambiguous.
CREATE OR REPLACE FUNCTION bis.refuse_shared_numbers() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off SET enable_nestloop = on AS $$
DECLARE
    shared record;
BEGIN
    IF NOT EXISTS (SELECT FROM bis.aliquot) THEN
        RETURN NULL;
    END IF;
    PERFORM bis.expect_rows((SELECT count(*) FROM new_rows));
    EXECUTE format($query$
        WITH repeated AS MATERIALIZED (  -- most numbers occur only once in the whole database
            SELECT name
            FROM bis.aliquot
            WHERE name IN (%s)
            GROUP BY name
            HAVING count(*) > 1
        )
        SELECT s.survey_id, a.name, min(s.name) AS first_site, max(s.name) AS last_site
        FROM repeated
        JOIN bis.aliquot a USING (name)
        JOIN bis.site s ON s.id = a.site_id
        GROUP BY s.survey_id, a.name
        HAVING count(*) > 1
        LIMIT 1
        $query$, TG_ARGV[0]) INTO shared;
    IF shared.name IS NOT NULL THEN
        RAISE unique_violation USING
            MESSAGE = format('Two samples of the survey %s would have the number %s, at site %s',
                             (SELECT name FROM bis.survey WHERE id = shared.survey_id), shared.name,
                             concat_ws(' and ', shared.first_site, nullif(shared.last_site, shared.first_site))),
            HINT = 'A lab knows a sample only by its number, so give one of them another.';
    END IF;
    RETURN NULL;
END $$;

-- Whether a batch of edits is being stored. It changes results before their aliquots, and checks them afterwards.
CREATE OR REPLACE FUNCTION bis.is_storing_edits() RETURNS boolean LANGUAGE sql STABLE
RETURN coalesce(current_setting('bis.is_storing_edits', true) = 'on', false);

-- The results of some aliquots that have another site, date or depth than their aliquot, or whose aliquot is missing.
CREATE OR REPLACE FUNCTION bis.stray_results(aliquot_ids integer[]) RETURNS SETOF bis.observation
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan SET jit = off AS $$
BEGIN
    RETURN QUERY
    SELECT o.*
    FROM bis.observation o
    LEFT JOIN LATERAL (SELECT * FROM bis.aliquot WHERE id = o.aliquot_id LIMIT 1) a ON true
    WHERE o.aliquot_id = ANY (aliquot_ids)
      AND (o.site_id, o.observed_on, o.top_cm, o.bottom_cm)
          IS DISTINCT FROM (a.site_id, a.observed_on, a.top_cm, a.bottom_cm);
END $$;

CREATE OR REPLACE FUNCTION bis.refuse_stray_results(aliquot_ids integer[]) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    stray bis.observation := (SELECT o FROM bis.stray_results(aliquot_ids) o LIMIT 1);
    bag bis.aliquot := (SELECT a FROM bis.aliquot a WHERE id = stray.aliquot_id);
BEGIN
    IF bag.id IS NOT NULL THEN
        RAISE check_violation USING
            CONSTRAINT = 'result_has_the_place_of_its_sample',
            MESSAGE = format('A result of %s would have another site, date or depth than its sample %s (%s)',
                (SELECT name FROM bis.property WHERE id = stray.property_id), bag.name,
                concat_ws(', ', 'site ' || (SELECT name FROM bis.site WHERE id = bag.site_id),
                          coalesce(bis.shown_date(bag.observed_on, bag.date_precision), 'undated'),
                          bag.top_cm || concat(' to ', bag.bottom_cm, ' cm'))),
            HINT = 'Correct the sample in report.aliquot, and its results follow. If the result is of another sample '
                   'or of none, set its aliquot in report.observation.';
    ELSIF stray.id IS NOT NULL THEN
        RAISE foreign_key_violation USING
            MESSAGE = format('There is no aliquot with id %s', stray.aliquot_id),
            HINT = 'Take the id from bis.aliquot.';
    END IF;
END $$;

CREATE OR REPLACE FUNCTION bis.check_results() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off SET enable_nestloop = on AS $$
DECLARE
    linked record;
    aliquot_ids integer[];
BEGIN
    EXECUTE $query$
        SELECT count(aliquot_id) AS size, min(aliquot_id) AS first_id, max(aliquot_id) AS last_id
        FROM new_rows
        $query$ INTO linked;
    IF linked.size = 0 THEN
        RETURN NULL;
    END IF;
    PERFORM bis.expect_rows(linked.size);
    EXECUTE $query$
        SELECT array_agg(DISTINCT o.aliquot_id)
        FROM new_rows o
        LEFT JOIN bis.aliquot a ON a.id = o.aliquot_id AND a.id BETWEEN $1 AND $2
        WHERE o.aliquot_id IS NOT NULL
          AND (a.site_id, a.observed_on, a.top_cm, a.bottom_cm)
              IS DISTINCT FROM (o.site_id, o.observed_on, o.top_cm, o.bottom_cm)
        $query$ INTO aliquot_ids USING linked.first_id, linked.last_id;
    IF aliquot_ids IS NOT NULL THEN
        PERFORM bis.refuse_stray_results(aliquot_ids);
    END IF;
    RETURN NULL;
END $$;

-- The columns that a result takes from its aliquot, as an edit.
CREATE OR REPLACE FUNCTION bis.place_of(bag bis.aliquot) RETURNS jsonb LANGUAGE sql STABLE
RETURN jsonb_build_object('site_id', bag.site_id, 'observed_on', bag.observed_on, 'date_precision', bag.date_precision,
                          'top_cm', bag.top_cm, 'bottom_cm', bag.bottom_cm);

-- Results follow an aliquot that is changed in its table, or whose earlier state an undo puts back.
CREATE OR REPLACE FUNCTION bis.move_results() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT SET extra_float_digits = 1 SET jit = off SET enable_nestloop = on AS $$
DECLARE
    left_behind bigint[];
BEGIN
    PERFORM bis.expect_rows((SELECT count(*) FROM new_rows));
    EXECUTE $query$
        SELECT array_agg(o.id)
        FROM new_rows a
        JOIN bis.observation o ON o.aliquot_id = a.id
        WHERE (o.site_id, o.observed_on, o.date_precision, o.top_cm, o.bottom_cm)
              IS DISTINCT FROM (a.site_id, a.observed_on, a.date_precision, a.top_cm, a.bottom_cm)
        $query$ INTO left_behind;
    IF left_behind IS NOT NULL THEN
        PERFORM bis.begin_edits();
        PERFORM bis.add_edit('observation', o.id, bis.place_of(a))
        FROM bis.observation o
        JOIN bis.aliquot a ON a.id = o.aliquot_id
        WHERE o.id = ANY (left_behind);
        PERFORM bis.store_complete_edits();
    END IF;
    RETURN NULL;
END $$;

DO $$
DECLARE
    event text;
BEGIN
    FOREACH event IN ARRAY ARRAY['insert', 'update'] LOOP
        EXECUTE format($sql$
            CREATE OR REPLACE TRIGGER check_number_%1$s AFTER %1$s ON bis.aliquot REFERENCING NEW TABLE AS new_rows
                EXECUTE FUNCTION bis.refuse_shared_numbers('SELECT name FROM new_rows');
            CREATE OR REPLACE TRIGGER check_number_%1$s AFTER %1$s ON bis.site REFERENCING NEW TABLE AS new_rows
                EXECUTE FUNCTION bis.refuse_shared_numbers(
                    'SELECT name FROM bis.aliquot WHERE site_id IN (SELECT id FROM new_rows)');
            CREATE OR REPLACE TRIGGER check_result_%1$s AFTER %1$s ON bis.observation REFERENCING NEW TABLE AS new_rows
                FOR EACH STATEMENT WHEN (NOT bis.is_storing_edits()) EXECUTE FUNCTION bis.check_results();
            CREATE OR REPLACE TRIGGER move_results_%1$s AFTER %1$s ON bis.aliquot REFERENCING NEW TABLE AS new_rows
                FOR EACH STATEMENT WHEN (NOT bis.is_storing_edits()) EXECUTE FUNCTION bis.move_results();
            $sql$, event);
    END LOOP;
END $$;

DROP TRIGGER IF EXISTS keep_parent ON bis.aliquot;  -- a constraint trigger has no OR REPLACE
CREATE CONSTRAINT TRIGGER keep_parent AFTER DELETE ON bis.aliquot DEFERRABLE
    FOR EACH ROW EXECUTE FUNCTION bis.keep_parent();
