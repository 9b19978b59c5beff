-- What the rules of `bis check` share: the values that they read, their neighbours, and words for the messages.
-- As elsewhere, a value is two bounds, `low` and `high`, so that a rule can ask what a censored value allows.

CREATE OR REPLACE VIEW bis.checked_value AS
SELECT site_id, property_id, observed_on, top_cm, bottom_cm, coalesce(value, lower, '-Infinity') AS low,
       coalesce(value, upper, 'Infinity') AS high, lab_method, replicate, revision
FROM bis.observation
WHERE kind IN ('exact', 'interval', 'above', 'below');

-- What a rule returns. `evidence` is the data behind the finding, without any name: an acceptance lasts as long as it.
DO $$
BEGIN
    IF to_regtype('bis.finding') IS NULL THEN
        CREATE TYPE bis.finding AS (site_id integer, property_id integer, observed_on date, top_cm float8,
                                    bottom_cm float8, evidence text, message text);
    END IF;
END $$;

-- The thickness of peat that the horizons of these sites describe, where none was observed. Its `replicate` is 0.
CREATE OR REPLACE FUNCTION bis.described_peat(sites integer[]) RETURNS SETOF bis.checked_value
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET plan_cache_mode = force_custom_plan AS $$
DECLARE
    peat integer := bis.property_id('peat_thickness');
BEGIN
    IF sites = '{}' THEN
        RETURN;
    END IF;
    RETURN QUERY
    SELECT site_id, peat, observed_on, NULL::float8, NULL::float8, thickness_low, thickness_high, NULL::text, 0, 0
    FROM bis.peat_of_profiles(NULL, sites) p
    WHERE NOT EXISTS (SELECT FROM bis.observation o WHERE o.site_id = p.site_id AND o.property_id = peat);
END $$;

-- A number with four significant digits, or with all those before the point.
CREATE OR REPLACE FUNCTION bis.brief(number float8) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN abs(number) NOT BETWEEN 1e-9 AND 1e15 THEN number::text
            ELSE trim_scale(round(number::numeric, greatest(0, 3 - floor(log(abs(number))))::integer))::text END;

CREATE OR REPLACE FUNCTION bis.amount_in_words(low float8, high float8, unit text) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE bis.kind_of(low, high) WHEN 'exact' THEN bis.brief(low)
                                   WHEN 'above' THEN '>' || bis.brief(low)
                                   WHEN 'below' THEN '<' || bis.brief(high)
                                   ELSE bis.brief(low) || ' to ' || bis.brief(high) END
       || coalesce(' ' || nullif(unit, '1'), '');

-- Such as ' at 0 to 30 cm', or nothing for a value without a depth.
CREATE OR REPLACE FUNCTION bis.depth_in_words(top_cm float8, bottom_cm float8) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(' at ' || bis.brief(top_cm) || coalesce(' to ' || bis.brief(nullif(bottom_cm, top_cm)), '') || ' cm',
                '');

CREATE OR REPLACE FUNCTION bis.distance_in_words(metres float8) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN metres < 1000 THEN round(metres::numeric)::text || ' m'
            ELSE round(metres::numeric / 1000, 1)::text || ' km' END;

CREATE OR REPLACE FUNCTION bis.middle(top_cm float8, bottom_cm float8) RETURNS float8
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (top_cm + coalesce(bottom_cm, top_cm)) / 2;

-- The range of depths within which a survey's values are taken to vary alike.
CREATE OR REPLACE FUNCTION bis.depth_class(top_cm float8, bottom_cm float8) RETURNS integer
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(width_bucket(bis.middle(top_cm, bottom_cm), '{0, 15, 30, 60, 100, 200}'::float8[]), -1);

-- The values of some properties in one layer.
CREATE OR REPLACE FUNCTION bis.layer_values(site integer, visit date, top float8, bottom float8, names text[])
RETURNS TABLE (name text, unit text, low float8, high float8) LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT p.name, p.unit, greatest(v.low, p.minimum), least(v.high, p.maximum)
    FROM bis.checked_value v
    JOIN bis.property p ON p.id = v.property_id
    WHERE v.site_id = site AND p.name = ANY (names) AND v.observed_on IS NOT DISTINCT FROM visit
      AND v.top_cm IS NOT DISTINCT FROM top AND v.bottom_cm IS NOT DISTINCT FROM bottom;
END;

-- The batches that a value belongs to within its survey, each in words. The last stands for the whole survey.
CREATE OR REPLACE FUNCTION bis.batch_of(kind text, revision integer, observed_on date, lab_method text) RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE kind WHEN 'load' THEN 'stored by revision ' || revision::text
                 WHEN 'date' THEN 'dated ' || observed_on::text
                 WHEN 'year' THEN 'from ' || extract(year FROM observed_on)::text
                 WHEN 'method' THEN 'by the lab method ' || lab_method
                 ELSE 'in this survey' END;

-- The values of the same property and depth at the `wanted` nearest sites that have one, in any survey. Only the
-- nearest `searched` sites are tried. Given a kind of `batch`, the values are those outside the value's own batch.
-- Otherwise they are those of other sites, not by another lab method, and within 5 km if of another survey.
CREATE OR REPLACE FUNCTION bis.values_around(
    tested bis.checked_value, wanted integer, searched integer, with_zeros boolean, batch text DEFAULT NULL
) RETURNS TABLE (survey_id integer, metres float8, low float8, high float8, revision integer, observed_on date)
LANGUAGE plpgsql STABLE ROWS 12 SET search_path FROM CURRENT SET plan_cache_mode = force_generic_plan
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
#variable_conflict use_column
DECLARE
    here bis.site := (SELECT s FROM bis.site s WHERE id = tested.site_id);
    depth float8 := bis.middle(tested.top_cm, tested.bottom_cm);
    tested_batch text := bis.batch_of(batch, tested.revision, tested.observed_on, tested.lab_method);
    described bis.checked_value[];
BEGIN
    IF batch IS NULL AND tested.property_id = bis.property_id('peat_thickness')
       AND EXISTS (SELECT FROM bis.horizon) THEN
        described := ARRAY(
            SELECT p
            FROM bis.described_peat(ARRAY(
                SELECT id
                FROM (SELECT id FROM bis.site ORDER BY geom <-> here.geom LIMIT searched) nearest
                WHERE EXISTS (SELECT FROM bis.profile WHERE site_id = nearest.id))) p);
    END IF;
    RETURN QUERY
    SELECT s.survey_id, s.metres, v.low, v.high, v.revision, v.observed_on
    FROM (SELECT id, survey_id, geom <-> here.geom AS metres
          FROM bis.site
          WHERE CASE WHEN batch IS NULL THEN id <> here.id ELSE batch <> 'survey' OR survey_id <> here.survey_id END
          ORDER BY geom <-> here.geom
          LIMIT searched) s
    CROSS JOIN LATERAL (
        SELECT *
        FROM (SELECT * FROM bis.checked_value WHERE site_id = s.id AND property_id = tested.property_id
              UNION ALL
              SELECT * FROM unnest(described) WHERE site_id = s.id) v
        WHERE (with_zeros OR high <> 0) AND (batch IS NOT NULL OR s.survey_id = here.survey_id OR s.metres <= 5000)
          AND (depth BETWEEN top_cm AND coalesce(bottom_cm, top_cm)
               OR bis.middle(top_cm, bottom_cm) BETWEEN tested.top_cm AND tested.bottom_cm
               OR (depth IS NULL AND top_cm IS NULL))
          AND CASE WHEN batch IS NULL THEN (lab_method <> tested.lab_method) IS NOT TRUE
                   ELSE s.survey_id <> here.survey_id
                        OR bis.batch_of(batch, revision, observed_on, lab_method) IS DISTINCT FROM tested_batch END
        ORDER BY abs(bis.middle(top_cm, bottom_cm) - depth), abs(observed_on - tested.observed_on), replicate, low, high
        LIMIT 1
    ) v
    ORDER BY s.metres
    FETCH FIRST (wanted) ROWS WITH TIES;
END $$;

-- Whether a value is one of an organic soil. It is NULL for a property that does not tell.
CREATE OR REPLACE FUNCTION bis.is_organic(property text, value float8) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE property WHEN 'organic_carbon' THEN value >= 80
                     WHEN 'organic_matter' THEN value >= 140
                     WHEN 'bulk_density' THEN value <= 0.8 END;

-- Whether the rest of a layer shows that it is another material than those whose value is `expected`: a texture that
-- adds up, or peat among mineral soil and the reverse, by its description or else by another property.
CREATE OR REPLACE FUNCTION bis.is_other_material(tested bis.checked_value, expected float8) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    property text := (SELECT name FROM bis.property WHERE id = tested.property_id);
    organic boolean := bis.is_organic(property, coalesce(bis.finite(tested.low), tested.high));
BEGIN
    IF property IN ('clay', 'silt', 'sand') THEN
        RETURN (SELECT count(*) = 3 AND count(DISTINCT name) = 3 AND sum(low) <= 102 AND sum(high) >= 98
                FROM bis.layer_values(tested.site_id, tested.observed_on, tested.top_cm, tested.bottom_cm,
                                      '{clay, silt, sand}'));
    ELSIF (organic <> bis.is_organic(property, expected)) IS NOT TRUE THEN
        RETURN false;
    END IF;
    RETURN (organic = coalesce(
        (SELECT bool_or(h.is_peat OR nullif(h.designation ~ '^\d*[HO]', false))
         FROM bis.profile p
         JOIN bis.horizon h ON h.profile_id = p.id
         WHERE p.site_id = tested.site_id AND p.observed_on IS NOT DISTINCT FROM tested.observed_on
           AND bis.middle(tested.top_cm, tested.bottom_cm) BETWEEN h.top_cm AND coalesce(h.bottom_cm, 'Infinity')),
        (SELECT bis.is_organic(name, (low + high) / 2)
         FROM bis.layer_values(tested.site_id, tested.observed_on, tested.top_cm, tested.bottom_cm,
                               array_remove('{bulk_density, organic_carbon, organic_matter}', property))
         ORDER BY name, low
         LIMIT 1))) IS TRUE;
END $$;
