-- Correcting field data. The edits of one statement, command or load are first gathered in a temporary table, together
-- with those that follow from them, and are then stored at once. So two horizons can move their boundary, two sites can
-- swap their ids, and each visit of a series can move on by a year, without colliding on the way.

-- Begins a batch. Each of its rows has the columns that change in one stored row, or NULL to delete that row.
CREATE OR REPLACE FUNCTION bis.begin_edits() RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF to_regclass('pg_temp.pending_edit') IS NULL THEN
        CREATE TEMP TABLE pending_edit (table_name text, id bigint, edit jsonb, PRIMARY KEY (table_name, id))
            ON COMMIT DROP;
    END IF;
END $$;

-- Adds an edit to the batch. Where it meets an earlier one the earlier one counts, but a deletion always counts.
CREATE OR REPLACE FUNCTION bis.add_edit(table_name text, id bigint, edit jsonb) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    INSERT INTO pg_temp.pending_edit AS earlier
    VALUES ($1, $2, $3)
    ON CONFLICT ON CONSTRAINT pending_edit_pkey DO UPDATE SET edit = excluded.edit || earlier.edit;
END $$;

-- Everything that was found or taken at a site, with its visit and its depths.
CREATE OR REPLACE VIEW bis.site_row AS
SELECT 'observation' AS table_name, id, site_id, observed_on, date_precision, top_cm, bottom_cm, property_id,
       lab_method, replicate, aliquot_id
FROM bis.observation
UNION ALL
SELECT 'horizon', h.id, site_id, observed_on, date_precision, top_cm, bottom_cm, NULL, NULL, NULL, NULL
FROM bis.horizon h
JOIN bis.profile p ON p.id = profile_id
UNION ALL
SELECT 'profile', id, site_id, observed_on, date_precision, NULL, NULL, NULL, NULL, NULL, NULL
FROM bis.profile
UNION ALL
SELECT 'aliquot', id, site_id, observed_on, date_precision, top_cm, bottom_cm, NULL, NULL, NULL, id
FROM bis.aliquot;

-- Adds the edits that follow from those in the batch.
CREATE OR REPLACE FUNCTION bis.spread_edits() RETURNS void LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    count bigint;
    dates text[] := ARRAY['observed_on', 'date_precision'];
    depths text[] := ARRAY['top_cm', 'bottom_cm'];
BEGIN
    -- A site takes everything with it, unless that was moved to another site.
    INSERT INTO pg_temp.pending_edit
    SELECT r.table_name, r.id, NULL
    FROM pg_temp.pending_edit e
    JOIN bis.site_row r ON r.site_id = e.id
    WHERE e.table_name = 'site' AND e.edit IS NULL
    ON CONFLICT DO NOTHING;

    -- The samples of a horizon are those of its visit with exactly its depths. They follow its depths and its deletion.
    SELECT count(bis.add_edit(r.table_name, r.id, bis.only_keys(e.edit, depths))) INTO count
    FROM pg_temp.pending_edit e
    JOIN bis.site_row h USING (table_name, id)
    JOIN bis.site_row r ON r.site_id = h.site_id AND r.top_cm = h.top_cm
    WHERE e.table_name = 'horizon' AND (e.edit IS NULL OR e.edit ?| depths)
      AND r.table_name IN ('observation', 'aliquot')
      AND (r.observed_on, r.bottom_cm) IS NOT DISTINCT FROM (h.observed_on, h.bottom_cm)
      AND NOT EXISTS (SELECT FROM pg_temp.pending_edit earlier
                      WHERE (earlier.table_name, earlier.id) = (r.table_name, r.id));
    IF count > 0 THEN
        RAISE NOTICE 'The same was done to the observations and aliquots at the depths of those horizons (% in all).',
                     count;
    END IF;

    -- A visit moves as a whole when its profile gets another date, or when all its observations or all its aliquots get
    -- the same one.
    SELECT count(bis.add_edit(r.table_name, r.id, visit.date)) INTO count
    FROM (SELECT site_id, observed_on,
                 (array_agg(bis.only_keys(edit, dates) ORDER BY table_name DESC) FILTER (WHERE edit ?| dates))[1] AS date
          FROM bis.site_row
          LEFT JOIN pg_temp.pending_edit USING (table_name, id)
          CROSS JOIN coalesce(edit ?| dates AND NOT edit ? 'site_id', false) is_redated
          WHERE (table_name IN ('observation', 'aliquot') OR table_name = 'profile' AND edit ?| dates)
            AND site_id IN (SELECT site_id
                            FROM pg_temp.pending_edit
                            JOIN bis.site_row USING (table_name, id)
                            WHERE edit ?| dates)
          GROUP BY site_id, observed_on
          HAVING bool_or(table_name = 'profile')
              OR count(DISTINCT bis.only_keys(edit, dates)) FILTER (WHERE is_redated) = 1
                 AND (bool_and(is_redated) FILTER (WHERE table_name = 'observation')
                      OR bool_and(is_redated) FILTER (WHERE table_name = 'aliquot'))) visit
    JOIN bis.site_row r ON r.site_id = visit.site_id AND r.observed_on IS NOT DISTINCT FROM visit.observed_on
    LEFT JOIN pg_temp.pending_edit earlier USING (table_name, id)
    WHERE table_name <> 'horizon' AND earlier.edit ?| dates IS NOT TRUE;
    IF count > 0 THEN
        RAISE NOTICE 'The rest of each visit moved to the new date as well (% in all).', count;
    END IF;

    PERFORM bis.move_aliquots_with_results();

    -- A profile goes with its last horizon, unless it has a soil code.
    PERFORM bis.add_edit('profile', p.id, NULL)
    FROM bis.profile p
    JOIN bis.horizon h ON h.profile_id = p.id
    LEFT JOIN pg_temp.pending_edit e ON (e.table_name, e.id) = ('horizon', h.id)
    WHERE p.soil_code IS NULL
      AND p.id IN (SELECT profile_id
                   FROM bis.horizon
                   JOIN pg_temp.pending_edit USING (id)
                   WHERE table_name = 'horizon' AND edit IS NULL)
    GROUP BY p.id
    HAVING bool_and(e.id IS NOT NULL AND e.edit IS NULL);
END $$;

-- Refuses two rows that would stand at the same place and disagree. `content` is one of them.
CREATE OR REPLACE FUNCTION bis.refuse_twins(table_name text, content jsonb, field text, answers text) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    visit jsonb := coalesce((SELECT to_jsonb(p) FROM bis.profile p WHERE id = (content->>'profile_id')::integer),
                            content);
BEGIN
    IF table_name = 'site' THEN
        RAISE unique_violation USING
            CONSTRAINT = 'site_id_is_taken',
            MESSAGE = format('The survey %s has a site %s already',
                             (SELECT name FROM bis.survey WHERE id = (content->>'survey_id')::integer),
                             content->>'name'),
            HINT = 'Choose another id. If the two are one site, `bis rename site` can merge them.';
    END IF;
    RAISE unique_violation USING
        MESSAGE = format('Site %s would have two %ss %s, which disagree on their %s (%s)',
            (SELECT name FROM bis.site WHERE id = (visit->>'site_id')::integer), table_name,
            concat_ws(' ', 'of ' || (SELECT name FROM bis.property WHERE id = (content->>'property_id')::integer),
                      'from ' || (content->>'top_cm') || ' cm',
                      CASE WHEN table_name <> 'horizon'
                           THEN coalesce('on ' || (visit->>'observed_on'), 'without a date') END),
            field, answers),
        HINT = 'Delete the wrong one first. Two results that are both right need different replicate numbers.';
END $$;

-- Where the batch would bring rows of a table to the same `key`, keeps one, which takes over what only the others
-- knew. Rows that disagree are refused. The key's first column is the row that they belong to.
CREATE OR REPLACE FUNCTION bis.join_twins(name text, VARIADIC key text[]) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET extra_float_digits = 1 AS $$
DECLARE
    twins record;
    joined integer := 0;
BEGIN
    IF NOT EXISTS (SELECT FROM pg_temp.pending_edit WHERE table_name = name AND edit ?| key) THEN
        RETURN;
    END IF;
    FOR twins IN EXECUTE format($query$
        WITH moved AS (
            SELECT r.*
            FROM pg_temp.pending_edit e
            JOIN bis.%1$I t USING (id)
            CROSS JOIN jsonb_populate_record(t, e.edit) r
            WHERE e.table_name = %1$L AND e.edit ?| $1
        ), staying AS (
            SELECT r.*
            FROM bis.%1$I t
            LEFT JOIN pg_temp.pending_edit e ON (e.table_name, e.id) = (%1$L, t.id)
            CROSS JOIN jsonb_populate_record(t, coalesce(e.edit, '{}')) r
            WHERE (e.id IS NULL OR NOT e.edit ?| $1) AND t.%2$I IN (SELECT %2$I FROM moved)
        ), together AS (
            SELECT *, 1 AS turn FROM staying
            UNION ALL
            SELECT *, 2 FROM moved
        )
        SELECT array_agg(id::bigint ORDER BY turn, id) AS ids, array_agg(to_jsonb(r) ORDER BY turn, id) AS contents
        FROM (SELECT *, count(*) OVER (PARTITION BY %3$s) AS turns FROM together) r
        WHERE turns > 1
        GROUP BY %3$s
        $query$, name, key[1], array_to_string(key, ', ')) USING key
    LOOP
        PERFORM CASE WHEN name = 'site' OR count(DISTINCT value) > 1
                     THEN bis.refuse_twins(name, twins.contents[1], field, string_agg(DISTINCT value #>> '{}', ' and '))
                     WHEN twins.contents[1]->>field IS NULL
                     THEN bis.add_edit(name, twins.ids[1], jsonb_build_object(field, (array_agg(value))[1])) END
        FROM unnest(twins.contents) content
        CROSS JOIN jsonb_each(jsonb_strip_nulls(content)) AS known (field, value)
        WHERE field NOT IN ('id', 'revision', 'turn', 'typed', 'typed_unit', 'date_precision')
        GROUP BY field;
        PERFORM bis.add_edit(name, unnest(twins.ids[2:]), NULL);
        PERFORM bis.add_edit('horizon', id, jsonb_build_object('profile_id', twins.ids[1]))
        FROM bis.horizon
        WHERE name = 'profile' AND profile_id = ANY (twins.ids[2:]);
        joined := joined + cardinality(twins.ids) - 1;
    END LOOP;
    IF joined > 0 THEN
        RAISE NOTICE 'Where a site now had the same % twice, it was kept once (% in all).', name, joined;
    END IF;
END $$;

-- Checks and stores just the edits that are in the batch, and empties it.
CREATE OR REPLACE FUNCTION bis.store_complete_edits() RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET extra_float_digits = 1 SET jit = off AS $$
DECLARE
    name text;
    was_checked boolean := bis.is_checked();
    children_first text[] := ARRAY['observation', 'lab_order', 'aliquot', 'horizon', 'profile', 'site'];
BEGIN
    IF NOT EXISTS (SELECT FROM pg_temp.pending_edit) THEN
        RETURN;
    END IF;
    ANALYZE pg_temp.pending_edit;
    PERFORM bis.follow_aliquots();
    FOREACH name IN ARRAY children_first LOOP
        EXECUTE format($query$
            UPDATE pg_temp.pending_edit e
            SET edit = bis.checked_edit(table_name, %2$s, edit)
            FROM bis.%1$I t
            WHERE e.table_name = %1$L AND t.id = e.id AND edit IS NOT NULL
            $query$, name,
            -- The rules need no more of a site than this, and to write its position as JSON would double the time.
            CASE name WHEN 'site' THEN $row$jsonb_build_object('id', t.id, 'name', t.name)$row$ ELSE 'to_jsonb(t)' END);
    END LOOP;
    PERFORM bis.check_position(s.name, s.geom, (edit->>'geom')::geometry)
    FROM pg_temp.pending_edit
    JOIN bis.site s USING (id)
    WHERE table_name = 'site' AND edit ? 'geom' AND NOT bis.allows_any_position();
    PERFORM bis.join_twins('site', 'survey_id', 'name');
    PERFORM bis.join_twins('profile', 'site_id', 'observed_on');
    PERFORM bis.join_twins('horizon', 'profile_id', 'top_cm');
    PERFORM bis.number_moved_results();
    PERFORM bis.join_twins('observation', 'site_id', 'property_id', 'observed_on', 'top_cm', 'bottom_cm', 'lab_method',
                           'replicate');

    -- Each row is taken out and put back under its id. Because of the sorting, all are out before the first is back.
    PERFORM set_config('bis.is_checked', 'on', true), set_config('bis.is_storing_edits', 'on', true);
    FOREACH name IN ARRAY children_first LOOP
        CONTINUE WHEN NOT EXISTS (SELECT FROM pg_temp.pending_edit WHERE table_name = name);
        EXECUTE format($query$
            WITH taken AS (
                DELETE FROM bis.%1$I t
                USING pg_temp.pending_edit e
                WHERE e.table_name = %1$L AND t.id = e.id
                  AND (edit IS NULL OR jsonb_populate_record(t, edit)::text <> t::text)
                RETURNING t AS was, edit
            )
            INSERT INTO bis.%1$I
            SELECT r.*
            FROM taken
            CROSS JOIN jsonb_populate_record(
                was, edit || (SELECT jsonb_build_object('revision', bis.open_revision()))) r
            WHERE edit IS NOT NULL
            ORDER BY r.id
            $query$, name);
    END LOOP;
    PERFORM set_config('bis.is_checked', CASE WHEN was_checked THEN 'on' ELSE '' END, true),
            set_config('bis.is_storing_edits', '', true);
    PERFORM bis.refuse_stray_results(ARRAY(SELECT DISTINCT aliquot_id
                                           FROM pg_temp.pending_edit
                                           JOIN bis.observation USING (id)
                                           WHERE table_name = 'observation' AND aliquot_id IS NOT NULL));
    DELETE FROM pg_temp.pending_edit;
END $$;

-- Stores a batch that was typed, and so still lacks what follows from it. A load's batch is complete as it is: the file
-- says which samples a horizon has, and may quote a text to keep its spaces.
CREATE OR REPLACE FUNCTION bis.store_edits() RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET extra_float_digits = 1 SET jit = off AS $$
BEGIN
    ANALYZE pg_temp.pending_edit;
    PERFORM bis.spread_edits();
    UPDATE pg_temp.pending_edit SET edit = bis.tidied_edit(edit) WHERE edit IS NOT NULL;
    PERFORM bis.store_complete_edits();
END $$;
