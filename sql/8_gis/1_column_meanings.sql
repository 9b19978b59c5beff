-- What the columns of a job's tables hold, for the comments on their views.

CREATE OR REPLACE FUNCTION bis.meaning_of_column(title text) RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path FROM CURRENT AS $$
DECLARE
    meanings jsonb := jsonb_object(ARRAY[
        ['applicable_share', 'The share of the mapped area in which the stated accuracy holds'],
        ['bottom_cm', 'The lower depth, in cm below the surface'],
        ['calibration_sd', 'The standard deviation of the error that all the rows share'],
        ['change', 'The later value less the earlier one'],
        ['co2', 'The total as carbon dioxide'],
        ['df', 'The degrees of freedom'],
        ['exceeded', 'The change that is exceeded with the job''s probability'],
        ['id', 'The polygon''s id'],
        ['lower', 'The lower limit'],
        ['map_unit', 'The polygon''s map unit'],
        ['mapped_ha', 'The hectares that the map fills'],
        ['mean', 'The mean'],
        ['name', 'The polygon''s name'],
        ['observed', 'The measured value'],
        ['observed_on', 'The date of sampling'],
        ['p05', 'The lower 90% limit'],
        ['p50', 'The median'],
        ['p95', 'The upper 90% limit'],
        ['predicted', 'The predicted value'],
        ['rate', 'The change in a year'],
        ['se', 'The standard error'],
        ['se_is_upper_bound', 'Whether the standard error may be too large'],
        ['site', 'The site''s id'],
        ['soil_mass', 'The mass of fine earth'],
        ['stock', 'The stock'],
        ['survey', 'The site''s survey'],
        ['top_cm', 'The upper depth, in cm below the surface'],
        ['total', 'The total over the area'],
        ['upper', 'The upper limit'],
        ['variance', 'The variance of the error'],
        ['volume_m3', 'The thickness times the area'],
        ['x', 'The easting'],
        ['y', 'The northing']]);
    parts text[] := regexp_match(title, '^(.+)_(se|p05|p95|lower|upper)$');
    thresholds text[] := regexp_match(title, '^(above|between)_(.+)_ha$');
BEGIN
    IF meanings ? title THEN
        RETURN meanings->>title;
    ELSIF parts IS NOT NULL THEN
        RETURN format('%s of %s', meanings->>parts[2], parts[1]);
    ELSIF thresholds IS NOT NULL THEN
        RETURN CASE thresholds[1] WHEN 'above' THEN 'The area above that threshold'
                                  ELSE 'The area between those thresholds' END;
    END IF;
    RETURN upper(left(title, 1)) || replace(substr(title, 2), '_', ' ');
END $$;
