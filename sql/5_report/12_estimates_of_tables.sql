-- Design-based estimates of the values in a job's table of points, or in any table or view.

-- The values of a survey's sites, and the error that they share. Of several visits, the latest counts.
CREATE OR REPLACE FUNCTION bis.site_values_in(
    source text, survey text, value_column text, top_cm float8, bottom_cm float8,
    OUT site_values jsonb, OUT shared_sd float8
) LANGUAGE plpgsql STABLE AS $$  -- with the caller's search path, on which the table is found
DECLARE
    product bis.product_version;
    rows jsonb;
    repeated text;
BEGIN
    IF bis.find_version(source) IS NOT NULL OR source LIKE '%/%' THEN
        product := bis.readable_version(source, 'table');
        rows := (SELECT jsonb_agg(data) FROM report.product_rows(source));
    ELSIF to_regclass(source) IS NULL THEN
        RAISE 'There is no product, table or view ''%''', source USING HINT = 'report.product lists the products.';
    ELSE
        EXECUTE format('SELECT jsonb_agg(to_jsonb(each_row)) FROM %s each_row', to_regclass(source)) INTO rows;
    END IF;
    IF top_cm IS NOT NULL AND NOT rows->0 ? 'top_cm'
       AND (top_cm, bottom_cm) IS DISTINCT FROM (product.top_cm, product.bottom_cm) THEN
        RAISE '''%'' is not of that depth', source USING HINT = 'Leave out top_cm and bottom_cm.';
    END IF;
    value_column := coalesce(value_column, product.details->'facts'->>'value', 'value');
    IF NOT rows->0 ?& ARRAY['site', value_column] THEN
        RAISE '''%'' needs the columns site and %', source, value_column USING HINT = 'Name another as value_column.';
    END IF;
    WITH chosen AS (
        SELECT r, rank() OVER (PARTITION BY r->>'site' ORDER BY r->>'observed_on' DESC NULLS LAST) AS lateness
        FROM jsonb_array_elements(rows) r
        WHERE coalesce(r->>'survey', survey) = survey AND r->>'site' IS NOT NULL AND r->>value_column IS NOT NULL
          AND (top_cm IS NULL OR NOT r ? 'top_cm'
               OR ((r->>'top_cm')::float8, (r->>'bottom_cm')::float8) = (top_cm, bottom_cm))
    ), by_site AS (
        SELECT r->>'site' AS site, count(*) AS row_count, (array_agg(r))[1] AS r
        FROM chosen
        WHERE lateness = 1
        GROUP BY 1
    )
    SELECT coalesce(jsonb_object_agg(site, r->value_column), '{}'), min(site) FILTER (WHERE row_count > 1),
           avg((r->>'calibration_sd')::float8) FILTER (WHERE value_column = product.details->'facts'->>'value')
    INTO site_values, repeated, shared_sd
    FROM by_site;
    IF repeated IS NOT NULL THEN
        RAISE '''%'' has several values for the site %', source, repeated
            USING HINT = 'Give top_cm and bottom_cm, or name a view that has one row for each site.';
    END IF;
END $$;

-- An error that all the values share does not show in their spread, so it is added to that of the sample.
CREATE OR REPLACE FUNCTION bis.with_shared_error(estimate bis.estimated, shared_sd float8, confidence float8)
RETURNS bis.estimated LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    estimate.se := sqrt(estimate.se ^ 2 + shared_sd ^ 2);
    estimate.total_se := sqrt(estimate.total_se ^ 2 + (shared_sd * estimate.area_ha) ^ 2);
    estimate.lower := estimate.mean - bis.t_quantile(confidence, estimate.df) * estimate.se;
    estimate.upper := estimate.mean + bis.t_quantile(confidence, estimate.df) * estimate.se;
    RETURN estimate;
END $$;

-- JSON in quotes also comes here, as PostgreSQL takes any literal for text first.
CREATE OR REPLACE FUNCTION report.estimate_of(
    survey text, source text, by_label text DEFAULT NULL, by_strata text DEFAULT NULL, by_map text DEFAULT NULL,
    strata text[] DEFAULT NULL, within geometry DEFAULT NULL, post_map text DEFAULT NULL, collapse text DEFAULT NULL,
    confidence float8 DEFAULT 0.95, value_column text DEFAULT NULL,
    top_cm float8 DEFAULT NULL, bottom_cm float8 DEFAULT NULL
) RETURNS SETOF bis.estimated
LANGUAGE plpgsql STABLE AS $$
DECLARE
    site_values jsonb;
    shared_sd float8;
    estimate bis.estimated;
BEGIN
    IF source ~ '^\s*\{' THEN
        site_values := source;
    ELSE
        SELECT * INTO site_values, shared_sd FROM bis.site_values_in(source, survey, value_column, top_cm, bottom_cm);
    END IF;
    FOR estimate IN
        SELECT *
        FROM report.estimate_of(
            survey, site_values, by_label, by_strata, by_map, strata, within, post_map, collapse, confidence)
    LOOP
        RETURN NEXT CASE WHEN shared_sd > 0 THEN bis.with_shared_error(estimate, shared_sd, confidence)
                         ELSE estimate END;
    END LOOP;
END $$;
