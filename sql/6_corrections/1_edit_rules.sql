-- The rules for an edit of a stored row, whichever way it arrives. An edit is a JSON object of the columns that change.

-- Whether this transaction's rows were checked before they reached the tables, as those of a batch or an undo are.
CREATE OR REPLACE FUNCTION bis.is_checked() RETURNS boolean LANGUAGE sql STABLE
RETURN coalesce(current_setting('bis.is_checked', true) = 'on', false);

CREATE OR REPLACE FUNCTION bis.changed_columns(was jsonb, becomes jsonb) RETURNS jsonb LANGUAGE sql IMMUTABLE
RETURN (SELECT coalesce(jsonb_object_agg(key, value), '{}')
        FROM jsonb_each(becomes)
        WHERE value IS DISTINCT FROM was->key);

CREATE OR REPLACE FUNCTION bis.only_keys(edit jsonb, keys text[]) RETURNS jsonb LANGUAGE sql IMMUTABLE
RETURN edit - ARRAY(SELECT key FROM jsonb_object_keys(edit) key WHERE key <> ALL (keys));

-- Whether a number is the stored one with fewer digits, and so no edit. A spreadsheet keeps 15 digits. In a text file
-- it may save only what a cell shows, which is about eleven characters.
CREATE OR REPLACE FUNCTION bis.is_rounded(here float8, stored float8, is_text_file boolean) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE WHEN here <> stored THEN
    abs(here::text::numeric - stored::text::numeric) <= 1e-14 * abs(stored::text::numeric)
    OR is_text_file AND round(stored::text::numeric, scale(here::text::numeric)) = here::text::numeric
       AND abs(here::text::numeric - stored::text::numeric)
           <= least(1e-5 * abs(stored::text::numeric), 5e-9 * greatest(abs(stored::text::numeric), 1))
    ELSE false END;

-- Whether the user has vouched for this transaction's positions, or they were checked as they were read.
CREATE OR REPLACE FUNCTION bis.allows_any_position() RETURNS boolean LANGUAGE sql STABLE
RETURN coalesce(lower(current_setting('bis.anywhere', true)) IN ('on', 'true', 'yes', '1'), false);

-- Refuses a position that a load would refuse. A site that lies at such a position already may move to another.
CREATE OR REPLACE FUNCTION bis.check_position(site text, was geometry, becomes geometry) RETURNS void
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    area geometry := (SELECT ST_MakeEnvelope(extent[1], extent[2], extent[3], extent[4], srid) FROM bis.setting);
    origin geometry := ST_SetSRID(ST_Point(0, 0), ST_SRID(area));
    fault text;
BEGIN
    IF bis.allows_any_position() THEN
        RETURN;
    ELSIF ST_DWithin(becomes, origin, 371) AND NOT coalesce(ST_DWithin(was, origin, 5000), false) THEN
        fault := 'looks like degrees, or like no position at all';
    ELSIF NOT ST_Intersects(becomes, area) AND coalesce(ST_Intersects(was, area), true) THEN
        fault := format('lies outside the area of EPSG:%s', ST_SRID(area));
    END IF;
    IF fault IS NOT NULL AND NOT ST_IsEmpty(becomes) THEN
        RAISE check_violation USING
            MESSAGE = format('The position (%s, %s) of site %s %s', ST_X(becomes), ST_Y(becomes), site, fault),
            HINT = 'Give x and y in metres, with ST_Transform if needed. If it is right, first SET bis.anywhere = on.';
    END IF;
END $$;

-- A date and its precision stay in agreement: a full date makes it a day, and a month or a year has its first day.
CREATE OR REPLACE FUNCTION bis.dated_edit(was jsonb, edit jsonb) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    day date := (was || edit)->>'observed_on';
    known_to text := coalesce((was || edit)->>'date_precision', 'day');
BEGIN
    IF known_to NOT IN ('day', 'month', 'year') THEN
        RAISE check_violation USING
            MESSAGE = format('A date cannot be known to the ''%s''', known_to), HINT = 'Give day, month or year.';
    ELSIF day NOT BETWEEN '1700-01-01' AND current_date + 1 THEN
        RAISE check_violation USING
            MESSAGE = format('The date %s lies in the future or before 1700', day), HINT = 'Correct it.';
    ELSIF day IS NULL OR (edit->>'date_precision' IS NULL AND day <> date_trunc(known_to, day::timestamp)) THEN
        known_to := 'day';
    END IF;
    RETURN edit || jsonb_build_object('observed_on', date_trunc(known_to, day::timestamp)::date,
                                      'date_precision', known_to);
END $$;

-- A new value takes the place of bounds, and new bounds take the place of a value. The kind follows from the numbers.
-- What was typed in the file no longer describes them, so it is cleared. It stays in the history.
CREATE OR REPLACE FUNCTION bis.numbers_edit(was jsonb, edit jsonb) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    o bis.observation;
    kind text;
BEGIN
    IF edit->>'value' IS NOT NULL THEN
        edit := '{"lower": null, "upper": null}' || edit;
    ELSIF coalesce(edit->>'lower', edit->>'upper') IS NOT NULL THEN
        edit := '{"value": null}' || edit;
    END IF;
    o := jsonb_populate_record(o, was || edit);
    kind := CASE WHEN o.class IS NOT NULL THEN CASE WHEN num_nonnulls(o.value, o.lower, o.upper) = 0 THEN 'class' END
                 WHEN o.value IS NOT NULL THEN CASE WHEN num_nonnulls(o.lower, o.upper) = 0 THEN 'exact' END
                 WHEN o.lower < o.upper THEN 'interval'
                 WHEN o.upper IS NULL AND o.lower IS NOT NULL THEN 'above'
                 WHEN o.lower IS NULL AND o.upper IS NOT NULL THEN 'below' END;
    IF kind IS NULL OR (edit ? 'kind' AND o.kind IS DISTINCT FROM kind) THEN
        RAISE check_violation USING
            MESSAGE = format('The numbers of observation %s would not suit its kind', o.id),
            HINT = 'Set value for an exact result, upper for one below a limit, lower for one above a limit, or lower '
                   'and a greater upper for an interval. For a property with classes, set only class. To remove an '
                   'observation, delete it.';
    END IF;
    IF NOT edit ?| ARRAY['typed', 'typed_unit'] THEN
        edit := edit || '{"typed": null, "typed_unit": null}';
    END IF;
    RETURN edit || jsonb_build_object('kind', kind);
END $$;

-- An edit with its texts as a load reads them: in one form of Unicode, without outer spaces, and NULL if empty.
CREATE OR REPLACE FUNCTION bis.tidied_edit(edit jsonb) RETURNS jsonb LANGUAGE sql IMMUTABLE
RETURN (SELECT edit || coalesce(jsonb_object_agg(key, nullif(btrim(normalize(value), E' \t\r\n\u00a0'), '')), '{}')
        FROM jsonb_each_text(edit)
        WHERE key IN ('name', 'stratum', 'primary_unit', 'lab_method', 'soil_code', 'designation', 'texture',
                      'peat_type', 'storage', 'lab', 'lab_batch'));

-- Refuses the edit of a row of field data, or returns it together with what follows from it.
CREATE OR REPLACE FUNCTION bis.checked_edit(table_name text, was jsonb, edit jsonb) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    unsampled text;
BEGIN
    IF edit ? 'name' AND coalesce(length(edit->>'name'), 0) NOT BETWEEN 1 AND 200 THEN
        RAISE check_violation USING
            MESSAGE = 'An id cannot be empty, or longer than 200 characters', HINT = 'Correct it.';
    ELSIF edit->>'outcome' NOT IN ('sampled', 'refused', 'not soil') THEN
        RAISE check_violation USING
            MESSAGE = format('''%s'' is not an outcome', edit->>'outcome'),
            HINT = 'Write sampled, refused or not soil.';
    ELSIF (edit->>'analysed_on')::date NOT BETWEEN '1700-01-01' AND current_date + 1 THEN
        RAISE check_violation USING
            MESSAGE = format('The date of analysis %s lies in the future or before 1700', edit->>'analysed_on'),
            HINT = 'Correct it.';
    ELSIF jsonb_path_exists(edit, 'strict $.labels.* ? (@.type() == "object" || @.type() == "array")',
                            silent => true) THEN
        RAISE check_violation USING
            MESSAGE = 'A label holds one text', HINT = 'Write the labels as in {"land_use": "grass"}.';
    END IF;
    IF edit->>'outcome' <> 'sampled' AND EXISTS (SELECT FROM bis.observation WHERE site_id = (was->>'id')::integer) THEN
        unsampled := was->>'name';
    ELSIF table_name = 'observation' AND edit ? 'site_id' THEN
        SELECT name INTO unsampled FROM bis.site WHERE id = (edit->>'site_id')::integer AND outcome <> 'sampled';
    END IF;
    IF unsampled IS NOT NULL THEN
        RAISE check_violation USING
            MESSAGE = format('Site %s would have values, and an outcome which says that it was not sampled', unsampled),
            HINT = 'Remove the values, or correct the outcome.';
    END IF;
    IF edit ?| ARRAY['observed_on', 'date_precision'] THEN
        edit := bis.dated_edit(was, edit);
    END IF;
    IF table_name = 'observation' AND edit ?| ARRAY['value', 'lower', 'upper', 'kind', 'class'] THEN
        edit := bis.numbers_edit(was, edit);
    END IF;
    IF edit ? 'geom' AND NOT edit ?| ARRAY['delivered_x', 'delivered_y', 'delivered_crs'] THEN
        edit := edit || '{"delivered_x": null, "delivered_y": null, "delivered_crs": null}';
    END IF;
    RETURN edit;
END $$;

-- Holds the same rules for a statement on a table itself, which goes round the batch.
CREATE OR REPLACE FUNCTION bis.check_edit() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT SET extra_float_digits = 1 AS $$
DECLARE
    was jsonb := to_jsonb(OLD);
    edit jsonb := bis.changed_columns(was, to_jsonb(NEW));
BEGIN
    IF edit ? 'geom' THEN
        PERFORM bis.check_position(NEW.name, OLD.geom, NEW.geom);
    END IF;
    IF edit ? 'aliquot_id' THEN
        edit := coalesce((SELECT bis.place_of(a) FROM bis.aliquot a WHERE id = (edit->>'aliquot_id')::integer), '{}')
                || edit;
    END IF;
    edit := bis.tidied_edit(CASE TG_OP WHEN 'INSERT' THEN edit - 'geom' ELSE edit END);
    RETURN jsonb_populate_record(NEW, bis.checked_edit(TG_TABLE_NAME, coalesce(was, '{}'), edit) - 'geom');
END $$;

DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY['site', 'profile', 'horizon', 'observation', 'aliquot'] LOOP
        EXECUTE format($sql$
            CREATE OR REPLACE TRIGGER check_edit BEFORE %s ON bis.%I
                FOR EACH ROW WHEN (NOT bis.is_checked()) EXECUTE FUNCTION bis.check_edit()
            $sql$, CASE name WHEN 'site' THEN 'INSERT OR UPDATE' ELSE 'UPDATE' END, name);
    END LOOP;
END $$;
