-- UPDATE and DELETE on report.site, horizon, aliquot and observation. Each statement is one batch of edits.

-- The stored id of a survey, a site or an aliquot that an edit names.
CREATE OR REPLACE FUNCTION bis.named_id(what text, name text, survey text DEFAULT NULL) RETURNS integer
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    stored_id integer := CASE what
        WHEN 'survey' THEN (SELECT id FROM bis.survey v WHERE v.name = named_id.name)
        WHEN 'site' THEN (SELECT id FROM report.site s WHERE (s.survey, s.site) = (named_id.survey, named_id.name))
        WHEN 'aliquot' THEN (SELECT id
                             FROM report.aliquot a
                             WHERE (a.survey, a.aliquot) = (named_id.survey, named_id.name)) END;
BEGIN
    IF stored_id IS NULL AND what = 'aliquot' THEN
        RAISE foreign_key_violation USING
            MESSAGE = format('There is no sample ''%s'' in the survey %s', name, survey),
            HINT = 'report.aliquot lists them. To give a sample another number, edit that view.';
    ELSIF stored_id IS NULL THEN
        RAISE foreign_key_violation USING
            CONSTRAINT = CASE what WHEN 'survey' THEN 'unknown_survey' ELSE 'unknown_site' END,
            MESSAGE = concat(format('There is no %s ''%s''', what, name), ' in the survey ' || survey),
            HINT = format('report.%1$s lists them. To give a %1$s another name, use `bis rename %1$s`.', what);
    END IF;
    RETURN stored_id;
END $$;

-- Turns the change to one row of a view into an edit. The trigger's arguments are the columns that may change.
CREATE OR REPLACE FUNCTION bis.edit_view_row() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT SET extra_float_digits = 1 AS $$
DECLARE
    edit jsonb;
    fixed_column text;
    stored_unit text;
    is_unchanged boolean;
    visit bigint;
    date jsonb;
BEGIN
    EXECUTE format('SELECT EXISTS (SELECT FROM bis.%I WHERE id = $1 AND revision = $2)', TG_TABLE_NAME)
    INTO is_unchanged USING OLD.id, OLD.revision;
    IF NOT is_unchanged THEN
        RAISE serialization_failure USING
            MESSAGE = format('Somebody else has just changed site %s, so nothing was stored', OLD.site),
            HINT = 'Look at it, and try again.';
    END IF;
    PERFORM bis.begin_edits();
    IF TG_OP = 'DELETE' THEN
        PERFORM bis.add_edit(TG_TABLE_NAME, OLD.id, NULL);
        RETURN OLD;
    END IF;

    edit := bis.changed_columns(to_jsonb(OLD) || jsonb_build_object('geom', OLD.geom::text),
                                to_jsonb(NEW) || jsonb_build_object('geom', NEW.geom::text));
    SELECT min(key) INTO fixed_column FROM jsonb_object_keys(edit) key WHERE key <> ALL (TG_ARGV);
    IF fixed_column IS NOT NULL THEN
        RAISE feature_not_supported USING
            MESSAGE = format('The column %s of report.%s cannot be edited', fixed_column, TG_TABLE_NAME),
            HINT = CASE WHEN fixed_column IN ('geom', 'site', 'survey')
                        THEN 'It belongs to the site, so edit report.site.'
                        ELSE format('These can: %s.', array_to_string(TG_ARGV, ', ')) END;
    END IF;
    IF edit ?| ARRAY['observed_on', 'date_precision'] THEN
        edit := bis.dated_edit(to_jsonb(OLD), edit);
    END IF;

    CASE TG_TABLE_NAME
    WHEN 'site' THEN
        IF edit ? 'site' THEN
            edit := edit || jsonb_build_object('name', NEW.site);
        END IF;
        IF edit ? 'survey' THEN
            edit := edit || jsonb_build_object('survey_id', bis.named_id('survey', NEW.survey));
        END IF;
    WHEN 'horizon' THEN
        IF edit ? 'observed_on' THEN  -- the date belongs to the profile
            visit := (SELECT profile_id FROM bis.horizon WHERE id = OLD.id);
            date := bis.only_keys(edit, ARRAY['observed_on', 'date_precision']);
            IF EXISTS (SELECT
                       FROM pg_temp.pending_edit e
                       WHERE (table_name, id) = ('profile', visit) AND e.edit <> date) THEN
                RAISE check_violation USING
                    MESSAGE = format('The horizons of one profile at site %s would get different dates', OLD.site),
                    HINT = 'Give them the same date.';
            END IF;
            PERFORM bis.add_edit('profile', visit, date);
            edit := edit - 'observed_on' - 'date_precision';
        END IF;
    WHEN 'aliquot' THEN
        IF edit ? 'aliquot' THEN
            edit := edit || jsonb_build_object('name', NEW.aliquot);
        END IF;
        IF edit ?| ARRAY['site', 'survey'] THEN
            edit := edit || jsonb_build_object('site_id', bis.named_id('site', NEW.site, NEW.survey));
        END IF;
    WHEN 'observation' THEN
        IF edit ? 'aliquot' THEN
            edit := edit || jsonb_build_object(
                'aliquot_id', CASE WHEN NEW.aliquot <> '' THEN bis.named_id('aliquot', NEW.aliquot, NEW.survey) END);
        END IF;
        IF edit ?| ARRAY['site', 'survey'] THEN
            edit := edit || jsonb_build_object('site_id', bis.named_id('site', NEW.site, NEW.survey));
        END IF;
        IF edit ?| ARRAY['property', 'unit'] THEN
            edit := edit || jsonb_build_object('property_id', bis.property_id(NEW.property));
            SELECT nullif(unit, '') INTO stored_unit FROM bis.property WHERE name = NEW.property;
            IF NEW.unit IS DISTINCT FROM stored_unit THEN
                RAISE check_violation USING
                    MESSAGE = format('%s is stored in %s, not in %s', NEW.property, stored_unit, NEW.unit),
                    HINT = format('Give its numbers in %s, with unit = %1$L.', stored_unit);
            END IF;
            IF edit ? 'unit' THEN
                edit := edit || '{"typed": null, "typed_unit": null}';
            END IF;
        END IF;
    END CASE;
    PERFORM bis.add_edit(TG_TABLE_NAME, OLD.id, edit);
    RETURN NEW;
END $$;

CREATE OR REPLACE FUNCTION bis.store_view_edits() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    censored bigint;
BEGIN
    IF to_regclass('pg_temp.pending_edit') IS NULL THEN
        RETURN NULL;
    END IF;
    -- SET value = value * 10 passes over a result such as <0.5, whose value is NULL.
    SELECT count(*) FILTER (WHERE kind NOT IN ('exact', 'class') AND NOT edit ?| ARRAY['value', 'lower', 'upper'])
    INTO censored
    FROM pg_temp.pending_edit
    JOIN bis.observation USING (id)
    WHERE table_name = 'observation'
    HAVING bool_or(edit ? 'value');
    IF censored > 0 THEN
        RAISE WARNING 'Of the rows that matched, % are limits or intervals, and kept their numbers. Those are in the '
                      'columns lower and upper.', censored;
    END IF;
    PERFORM bis.store_edits();
    RETURN NULL;
END $$;

DO $$
DECLARE
    editable record;
BEGIN
    FOR editable IN
        SELECT *
        FROM (VALUES ('site', 'survey site stratum primary_unit outcome labels accuracy_m geom'),
                     ('horizon', 'observed_on date_precision top_cm bottom_cm designation texture peat_type is_peat '
                                 'parts'),
                     ('aliquot', 'survey site aliquot observed_on date_precision top_cm bottom_cm storage'),
                     ('observation', 'survey site property kind value lower upper unit sd top_cm bottom_cm observed_on '
                                     'date_precision lab_method replicate class aliquot lab analysed_on lab_batch')
             ) AS v (name, columns)
    LOOP
        EXECUTE format($sql$
            CREATE OR REPLACE TRIGGER queue_writer BEFORE UPDATE OR DELETE ON report.%1$I
                EXECUTE FUNCTION bis.queue_writer();
            CREATE OR REPLACE TRIGGER edit_row INSTEAD OF UPDATE OR DELETE ON report.%1$I
                FOR EACH ROW EXECUTE FUNCTION bis.edit_view_row(%2$s);
            CREATE OR REPLACE TRIGGER store_edits AFTER UPDATE OR DELETE ON report.%1$I
                EXECUTE FUNCTION bis.store_view_edits();
            $sql$, editable.name, replace(editable.columns, ' ', ', '));
    END LOOP;
END $$;
