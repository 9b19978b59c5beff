-- Rules that span rows. Each checks a whole statement at once, which for a large load is many times faster than an
-- exclusion constraint or a foreign key. They are safe because writers take turns (bis.open_revision).

CREATE OR REPLACE FUNCTION bis.refuse_overlap() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    fault record;
    site_name text;
BEGIN
    EXECUTE $query$
        WITH stacked AS (
            SELECT profile_id, top_cm, bottom_cm,
                   lead(top_cm) OVER (PARTITION BY profile_id ORDER BY top_cm) AS next_top
            FROM bis.horizon
            WHERE profile_id IN (SELECT profile_id FROM new_rows)
        )
        SELECT *
        FROM stacked
        WHERE next_top < coalesce(bottom_cm, 'Infinity')
        LIMIT 1
        $query$ INTO fault;
    IF fault.profile_id IS NOT NULL THEN
        SELECT site.name INTO site_name
        FROM bis.profile
        JOIN bis.site ON site.id = site_id
        WHERE profile.id = fault.profile_id;
        RAISE check_violation USING
            MESSAGE = format('Horizons overlap at site %s: one runs from %s to %s, and the next starts at %s cm',
                site_name, fault.top_cm, coalesce(fault.bottom_cm::text, 'an open bottom'), fault.next_top),
            HINT = 'Correct the depths. To move a boundary, shorten one horizon before you lengthen the other, or '
                   'change both in one SQL statement.';
    END IF;
    RETURN NULL;
END $$;

-- Whether a property can have a class. A class of NULL stands for a number.
CREATE OR REPLACE FUNCTION bis.suits(scale text, classes text[], class text) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN scale IS NULL OR class IS NULL THEN scale IS NULL AND class IS NULL
            WHEN scale = 'munsell'
            THEN class ~ ('^(N (10|[0-9](\.[0-9]*[1-9])?)/|'
                          '(10|[1-9](\.[0-9]*[1-9])?|0\.[0-9]*[1-9])(R|YR|Y|GY|G|BG|B|PB|P|RP) '
                          '(10|[0-9](\.[0-9]*[1-9])?)/([12]?[0-9](\.[0-9]*[1-9])?))$')
            ELSE class = ANY (classes) END;

-- The trigger's arguments are the columns that must lie within the property's bounds, the rows, and their class.
CREATE OR REPLACE FUNCTION bis.refuse_impossible_values() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off SET enable_nestloop = off AS $$
DECLARE
    fault record;
BEGIN
    EXECUTE format($query$
        SELECT r.property_id, p.name, p.unit, p.minimum, p.maximum, p.scale, p.classes, %3$s::text AS class,
               concat_ws(' to ', %1$s) AS shown
        FROM %2$s r
        LEFT JOIN bis.property p ON p.id = r.property_id
        WHERE p.id IS NULL OR least(%1$s) < p.minimum OR greatest(%1$s) > p.maximum
           OR NOT bis.suits(p.scale, p.classes, %3$s)
        LIMIT 1
        $query$, TG_ARGV[0], TG_ARGV[1], coalesce(TG_ARGV[2], 'NULL')) INTO fault;
    IF fault.name IS NOT NULL AND NOT bis.suits(fault.scale, fault.classes, fault.class) THEN
        RAISE check_violation USING
            MESSAGE = format('An observation of %s would be %s, which is not %s', fault.name,
                             coalesce(quote_literal(fault.class), 'the number ' || fault.shown),
                             CASE WHEN fault.scale IS NULL THEN 'a number' ELSE 'one of its classes' END),
            HINT = CASE WHEN fault.scale IS NULL THEN 'Give a number in ' || fault.unit || '.'
                        WHEN fault.scale = 'munsell' THEN 'Write a colour as in 10YR 3/2, or a grey as in N 4/.'
                        ELSE 'Correct it, or keep it on the list: ' || array_to_string(fault.classes, ', ') || '.' END;
    ELSIF fault.name IS NOT NULL THEN
        RAISE check_violation USING
            MESSAGE = format('%s %s is impossible for %s, whose bounds are %s and %s',
                fault.shown, fault.unit, fault.name,
                coalesce(fault.minimum::text, 'none'), coalesce(fault.maximum::text, 'none')),
            HINT = 'Correct the value or its unit, or widen the bounds of the property.';
    ELSIF fault.property_id IS NOT NULL THEN
        RAISE foreign_key_violation USING
            MESSAGE = format('There is no property with id %s', fault.property_id),
            HINT = 'Take the id from bis.property.';
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION bis.guard_property() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF TG_OP = 'UPDATE' AND (NEW.name, NEW.unit) = (OLD.name, OLD.unit)
                        AND NEW.derivation IS NOT DISTINCT FROM OLD.derivation THEN
        RETURN NEW;
    END IF;
    IF OLD.built_in OR EXISTS (SELECT FROM bis.observation WHERE property_id = OLD.id)
                    OR EXISTS (SELECT FROM bis.lab_order WHERE property_id = OLD.id)
                    OR EXISTS (SELECT FROM bis.code_interval WHERE property_id = OLD.id) THEN
        RAISE restrict_violation USING
            MESSAGE = format('The property %s is built in or in use, so it keeps its name and unit', OLD.name),
            HINT = 'Add another property.';
    END IF;
    RETURN CASE WHEN TG_OP = 'UPDATE' THEN NEW ELSE OLD END;
END $$;

CREATE OR REPLACE TRIGGER guard BEFORE UPDATE OR DELETE ON bis.property
    FOR EACH ROW EXECUTE FUNCTION bis.guard_property();
CREATE OR REPLACE TRIGGER bounds_hold AFTER UPDATE ON bis.property REFERENCING NEW TABLE AS new_rows
    EXECUTE FUNCTION bis.refuse_impossible_values(
        'r.value, r.lower, r.upper', '(SELECT * FROM bis.observation WHERE property_id IN (SELECT id FROM new_rows))',
        'r.class');

DO $$
DECLARE
    event text;
BEGIN
    FOREACH event IN ARRAY ARRAY['insert', 'update'] LOOP
        EXECUTE format($sql$
            CREATE OR REPLACE TRIGGER check_%1$s AFTER %1$s ON bis.horizon REFERENCING NEW TABLE AS new_rows
                EXECUTE FUNCTION bis.refuse_overlap();
            CREATE OR REPLACE TRIGGER check_%1$s AFTER %1$s ON bis.observation REFERENCING NEW TABLE AS new_rows
                EXECUTE FUNCTION bis.refuse_impossible_values('r.value, r.lower, r.upper', 'new_rows', 'r.class');
            CREATE OR REPLACE TRIGGER check_%1$s AFTER %1$s ON bis.code_interval REFERENCING NEW TABLE AS new_rows
                EXECUTE FUNCTION bis.refuse_impossible_values('r.lower, r.upper', 'new_rows');
            $sql$, event);
    END LOOP;
END $$;

-- The two halves of a foreign key. The first trigger's argument is the table that the new rows refer to.
CREATE OR REPLACE FUNCTION bis.refuse_orphans() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    missing integer;
BEGIN
    EXECUTE format($query$
        WITH span AS (
            SELECT min(%1$I) AS first_id, max(%1$I) AS last_id, count(*) AS size
            FROM new_rows
        )
        SELECT id
        FROM (SELECT DISTINCT %1$I AS id FROM new_rows) named
        WHERE NOT (SELECT CASE WHEN last_id::bigint - first_id < 2 * size  -- no id in the span is missing, as in a load
                               THEN (SELECT count(*) - 1 FROM bis.%2$I WHERE id BETWEEN first_id AND last_id)
                                    = last_id - first_id
                               ELSE false END
                   FROM span)
          AND (SELECT id FROM bis.%2$I parent WHERE parent.id = named.id) IS NULL
        LIMIT 1
        $query$, TG_ARGV[0] || '_id', TG_ARGV[0]) INTO missing;
    IF missing IS NOT NULL THEN
        RAISE foreign_key_violation USING
            MESSAGE = format('There is no %s with id %s', TG_ARGV[0], missing),
            HINT = format('Take the id from bis.%s.', TG_ARGV[0]);
    END IF;
    RETURN NULL;
END $$;

-- This half can be deferred, as an undo takes a site out and puts its earlier state back.
CREATE OR REPLACE FUNCTION bis.keep_parent() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    is_used boolean;
BEGIN
    CASE TG_TABLE_NAME
    WHEN 'survey' THEN
        is_used := EXISTS (SELECT FROM bis.site WHERE survey_id = OLD.id)
                   AND NOT EXISTS (SELECT FROM bis.survey WHERE id = OLD.id);
    WHEN 'site' THEN
        is_used := (EXISTS (SELECT FROM bis.observation WHERE site_id = OLD.id)
                    OR EXISTS (SELECT FROM bis.profile WHERE site_id = OLD.id)
                    OR EXISTS (SELECT FROM bis.aliquot WHERE site_id = OLD.id))
                   AND NOT EXISTS (SELECT FROM bis.site WHERE id = OLD.id);
    WHEN 'profile' THEN
        is_used := EXISTS (SELECT FROM bis.horizon WHERE profile_id = OLD.id)
                   AND NOT EXISTS (SELECT FROM bis.profile WHERE id = OLD.id);
    WHEN 'aliquot' THEN
        is_used := EXISTS (SELECT FROM bis.observation WHERE aliquot_id = OLD.id)
                   AND NOT EXISTS (SELECT FROM bis.aliquot WHERE id = OLD.id);
    END CASE;
    IF is_used THEN
        RAISE foreign_key_violation USING
            CONSTRAINT = 'parent_has_data',
            MESSAGE = format('The %s with id %s still has data', TG_TABLE_NAME, OLD.id),
            HINT = 'Delete that first, or use `bis delete`, which does both.';
    END IF;
    RETURN NULL;
END $$;

DO $$
DECLARE
    link record;
BEGIN
    FOR link IN
        SELECT *
        FROM (VALUES ('site', 'survey'), ('profile', 'site'), ('horizon', 'profile'), ('observation', 'site'),
                     ('aliquot', 'site')) AS l (child, parent)
    LOOP
        EXECUTE format($sql$
            CREATE OR REPLACE TRIGGER check_link_insert AFTER INSERT ON bis.%1$I REFERENCING NEW TABLE AS new_rows
                EXECUTE FUNCTION bis.refuse_orphans(%2$L);
            CREATE OR REPLACE TRIGGER check_link_update AFTER UPDATE ON bis.%1$I REFERENCING NEW TABLE AS new_rows
                EXECUTE FUNCTION bis.refuse_orphans(%2$L);
            DROP TRIGGER IF EXISTS keep_parent ON bis.%2$I;  -- a constraint trigger has no OR REPLACE
            CREATE CONSTRAINT TRIGGER keep_parent AFTER DELETE ON bis.%2$I DEFERRABLE
                FOR EACH ROW EXECUTE FUNCTION bis.keep_parent();
            $sql$, link.child, link.parent);
    END LOOP;
END $$;
