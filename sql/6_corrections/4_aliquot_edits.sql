-- What follows in a batch of edits from the link between a result and its aliquot.

-- The columns that say where and when a sample was taken.
CREATE OR REPLACE FUNCTION bis.place_columns() RETURNS text[] LANGUAGE sql IMMUTABLE
RETURN ARRAY['site_id', 'observed_on', 'date_precision', 'top_cm', 'bottom_cm'];

-- An aliquot moves when all its results are given the same other site, date or depths.
CREATE OR REPLACE FUNCTION bis.move_aliquots_with_results() RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM bis.add_edit('aliquot', o.aliquot_id, (array_agg(place))[1])
    FROM bis.observation o
    LEFT JOIN pg_temp.pending_edit e ON (e.table_name, e.id) = ('observation', o.id)
    CROSS JOIN bis.only_keys(e.edit, bis.place_columns()) place
    WHERE o.aliquot_id IN (SELECT aliquot_id
                           FROM pg_temp.pending_edit
                           JOIN bis.observation USING (id)
                           WHERE table_name = 'observation' AND edit ?| bis.place_columns())
    GROUP BY o.aliquot_id
    HAVING bool_and(coalesce(place <> '{}' AND NOT e.edit ? 'aliquot_id', false)) AND count(DISTINCT place) = 1;
END $$;

-- Results take the site, date and depths that their aliquot will have, and go with it when it is deleted.
CREATE OR REPLACE FUNCTION bis.follow_aliquots() RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET extra_float_digits = 1 AS $$
BEGIN
    PERFORM bis.add_edit('observation', o.id, bis.only_keys(e.edit, bis.place_columns()))
    FROM pg_temp.pending_edit e
    JOIN bis.observation o ON o.aliquot_id = e.id
    LEFT JOIN pg_temp.pending_edit of_result ON (of_result.table_name, of_result.id) = ('observation', o.id)
    WHERE e.table_name = 'aliquot' AND (e.edit IS NULL OR e.edit ?| bis.place_columns())
      AND (of_result.edit ? 'aliquot_id') IS NOT TRUE;

    PERFORM bis.add_edit('lab_order', o.id, NULL)
    FROM pg_temp.pending_edit e
    JOIN bis.lab_order o ON o.aliquot_id = e.id
    WHERE e.table_name = 'aliquot' AND e.edit IS NULL;

    -- These results are given to another aliquot.
    UPDATE pg_temp.pending_edit e
    SET edit = bis.place_of(jsonb_populate_record(a, coalesce(of_aliquot.edit, '{}'))) || e.edit
    FROM bis.aliquot a
    LEFT JOIN pg_temp.pending_edit of_aliquot ON (of_aliquot.table_name, of_aliquot.id) = ('aliquot', a.id)
    WHERE e.table_name = 'observation' AND a.id = (e.edit->>'aliquot_id')::integer;
END $$;

-- The results of two bags from one layer are replicates. So a result that moves beside another of a bag, and has the
-- same replicate number, gets the next free one.
CREATE OR REPLACE FUNCTION bis.number_moved_results() RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT SET extra_float_digits = 1 AS $$
BEGIN
    WITH moved AS (
        SELECT r.*
        FROM pg_temp.pending_edit e
        JOIN bis.observation o USING (id)
        CROSS JOIN jsonb_populate_record(o, e.edit) r
        WHERE e.table_name = 'observation' AND e.edit ?| bis.place_columns() AND r.aliquot_id IS NOT NULL
    ), together AS (
        SELECT *, false AS is_moved
        FROM bis.observation o
        WHERE site_id IN (SELECT site_id FROM moved)
          AND NOT EXISTS (SELECT
                          FROM pg_temp.pending_edit e
                          WHERE (e.table_name, e.id) = ('observation', o.id)
                            AND (e.edit IS NULL OR e.edit ?| bis.place_columns()))
        UNION ALL
        SELECT *, true FROM moved
    ), compared AS (
        SELECT *, is_moved AND row_number() OVER same_number > 1
                  AND first_value(aliquot_id) OVER same_number IS NOT NULL AS is_taken
        FROM together
        WINDOW same_number AS (PARTITION BY site_id, property_id, observed_on, top_cm, bottom_cm, lab_method, replicate
                               ORDER BY is_moved, id)
    ), renumbered AS (
        SELECT id, is_taken,
               max(replicate) OVER layer + count(*) FILTER (WHERE is_taken) OVER (layer ORDER BY id) AS number
        FROM compared
        WINDOW layer AS (PARTITION BY site_id, property_id, observed_on, top_cm, bottom_cm, lab_method)
    )
    UPDATE pg_temp.pending_edit e
    SET edit = e.edit || jsonb_build_object('replicate', number)
    FROM renumbered
    WHERE (e.table_name, e.id) = ('observation', renumbered.id) AND is_taken;
END $$;
