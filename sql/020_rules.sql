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
            THEN class ~ ('^(N (10|[0-9](\.[1-9])?)/|(10|[1-9](\.[1-9])?|0\.[1-9])(R|YR|Y|GY|G|BG|B|PB|P|RP) '
                          '(10|[0-9](\.[1-9])?)/([12]?[0-9](\.[1-9])?))$')
            ELSE class = ANY (classes) END;

-- The trigger's arguments are the columns that must lie within the property's bounds, the rows to check, and their class.
CREATE OR REPLACE FUNCTION bis.refuse_impossible_values() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT SET jit = off AS $$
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
