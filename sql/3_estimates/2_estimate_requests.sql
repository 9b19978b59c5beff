-- The request for a design-based estimate. Each function in `report` gathers its arguments in one request, and passes
-- that on. docs/estimates.md explains the arguments.
-- The estimators' row types are empty views, because CREATE TYPE cannot be run again by an upgrade.

-- The polygon `within` is held as text, because GIS programs list every view with a geometry column as a layer.
CREATE OR REPLACE VIEW bis.estimate_request AS
SELECT NULL::text AS survey, NULL::text AS property, NULL::float8 AS top_cm, NULL::float8 AS bottom_cm,
       NULL::float8 AS above, NULL::text AS censored, NULL::integer[] AS years, NULL::float8 AS min_coverage,
       NULL::text AS by_label, NULL::text AS by_strata, NULL::text AS by_map, NULL::text[] AS strata,
       NULL::text AS within, NULL::text AS post_map, NULL::jsonb AS collapse, NULL::float8 AS confidence,
       NULL::integer AS as_of
WHERE false;

-- A request with the fields that are named in the call. The others are NULL.
CREATE OR REPLACE FUNCTION bis.new_request(
    survey text, property text DEFAULT NULL, top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL,
    above float8 DEFAULT NULL, censored text DEFAULT NULL, years integer[] DEFAULT NULL,
    min_coverage float8 DEFAULT NULL, by_label text DEFAULT NULL, by_strata text DEFAULT NULL, by_map text DEFAULT NULL,
    strata text[] DEFAULT NULL, within geometry DEFAULT NULL, post_map text DEFAULT NULL, collapse text DEFAULT NULL,
    confidence float8 DEFAULT NULL, as_of integer DEFAULT NULL
) RETURNS bis.estimate_request
LANGUAGE sql STABLE
RETURN (survey, property, top_cm, bottom_cm, above, censored, years, min_coverage,
        by_label, by_strata, by_map, strata, within::text, post_map,
        CASE WHEN collapse = 'auto' THEN to_jsonb(collapse) ELSE jsonb_strip_nulls(collapse::jsonb) END,
        confidence, as_of)::bis.estimate_request;

-- What an estimate asks of bis.read_values: the latest visit to each site of its survey. A single depth, which has
-- the same top and bottom, is read as a very thin range: that gives the value of the layer that holds it.
CREATE OR REPLACE FUNCTION bis.values_request(request bis.estimate_request) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_build_object(
    'property', request.property,
    'surveys', ARRAY[request.survey],
    'depth', ARRAY[request.top_cm,
                   request.bottom_cm + CASE WHEN request.top_cm = request.bottom_cm THEN 0.001 ELSE 0 END],
    'years', ARRAY[request.years[1], request.years[cardinality(request.years)]],
    'min_coverage', request.min_coverage,
    'visits', 'latest');

-- The note on pooled lab methods for one estimate, or for the two that are compared or combined.
CREATE OR REPLACE FUNCTION bis.estimates_pooling_note(VARIADIC requests bis.estimate_request[]) RETURNS text
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT bis.pooling_note(ARRAY(SELECT bis.values_request(r) FROM unnest(requests) r), (requests[1]).as_of)
    WHERE (requests[1]).property IS NOT NULL;
END;

-- The note that goes with every row of an estimate. A job stores the notes in its table, so to reword this note, or
-- any other in an estimate's column `note`, changes the checksum of that product.
CREATE OR REPLACE FUNCTION bis.estimate_note(request bis.estimate_request) RETURNS text
LANGUAGE sql STABLE
RETURN nullif(concat_ws(' ',
    bis.fieldwork_note(to_jsonb(request)),
    bis.estimates_pooling_note(request),
    'Intervals and limits count as their ' || request.censored
        || ' value, whose uncertainty is not in the standard error.'
), '');

-- Raises a note as a warning too, so that a query that selects only the mean still shows it. It is always true.
CREATE OR REPLACE FUNCTION bis.warned(note text) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
    IF note IS NOT NULL THEN
        RAISE WARNING '%', note;
    END IF;
    RETURN true;
END $$;
