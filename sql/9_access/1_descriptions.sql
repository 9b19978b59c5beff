-- What the schema report holds, for psql's \d+, for QGIS and for docs/reference/schema.md.

COMMENT ON SCHEMA report IS 'The stable interface for reading bis.';

COMMENT ON VIEW report.aliquot IS 'Stored soil samples.';
COMMENT ON VIEW report.horizon IS 'The layers of each profile.';
COMMENT ON VIEW report.job IS 'Stored jobs, and whether their products are current.';
COMMENT ON VIEW report.lab_order IS 'The latest order of each analysis of each sample.';
COMMENT ON VIEW report.map_component IS 'The soils that make up each map unit.';
COMMENT ON VIEW report.map_override IS 'Surveyors'' corrections to an updated soil map.';
COMMENT ON VIEW report.map_polygon IS 'The polygons of every version of every polygon map.';
COMMENT ON VIEW report.metric IS 'The metrics of each job''s latest successful run.';
COMMENT ON VIEW report.observation IS 'What is known of a property at a site, depth and date.';
COMMENT ON VIEW report.product IS 'Every version of every raster, polygon map and table.';
COMMENT ON VIEW report.profile IS 'Descriptions of a site on a date.';
COMMENT ON VIEW report.property IS 'The properties that can be measured, with their units and bounds.';
COMMENT ON VIEW report.raster_class IS 'The names of the classes of every version of every class raster.';
COMMENT ON VIEW report.revision IS 'Changes to the data, numbered in commit order.';
COMMENT ON VIEW report.run IS 'Every execution of a job, failed ones too.';
COMMENT ON VIEW report.run_metric IS 'The metrics of every version of every job.';
COMMENT ON VIEW report.site IS 'The sites of each survey, with their positions and labels.';
COMMENT ON VIEW report.site_weight IS 'The design weight of each site of a probability sample.';
COMMENT ON VIEW report.source_file IS 'The files that each revision was loaded from.';
COMMENT ON VIEW report.stratum IS 'The strata of each sampling design.';
COMMENT ON VIEW report.survey IS 'Field campaigns.';
COMMENT ON VIEW report.typical_value IS 'A map legend''s typical values, by soil code and layer.';
COMMENT ON VIEW report.waiting IS 'The results that each sample still waits for, and since when.';

COMMENT ON FUNCTION report.change IS
    'The change in a mean between two rounds of sampling. Sites that were revisited are treated as pairs.';
COMMENT ON FUNCTION report.class_areas IS 'The area of each class of a class raster, or of each unit of a map.';
COMMENT ON FUNCTION report.class_shares IS 'The share of the area, and the hectares, that each class of a property has.';
COMMENT ON FUNCTION report.credits IS 'The surveys behind a product, with their owners, licences and citations.';
COMMENT ON FUNCTION report.combined IS 'The precision-weighted mean of two independent samples.';
COMMENT ON FUNCTION report.distribution IS 'The fraction of the area at or below each threshold.';
COMMENT ON FUNCTION report.estimate IS
    'A design-based mean and total. Given `above`, they are the fraction and the hectares that exceed that value.';
COMMENT ON FUNCTION report.estimate_of(text, jsonb, text, text, text, text[], geometry, text, text, float8) IS
    'A design-based mean and total of your own values, given as jsonb_object_agg(site, value).';
COMMENT ON FUNCTION report.estimate_of(
    text, text, text, text, text, text[], geometry, text, text, float8, text, float8, float8
) IS 'A design-based mean and total of a job''s points, or of a table or view with the columns site and value.';
COMMENT ON FUNCTION report.fieldwork IS 'Each planned point of a survey, and what became of it.';
COMMENT ON FUNCTION report.map_change IS 'The area that moved between each pair of units of two polygon maps.';
COMMENT ON FUNCTION report.map_unit_summary IS
    'The count, mean, spread and percentiles of the sites in each map unit. It is not design-based.';
COMMENT ON FUNCTION report.observation_as_of IS 'report.observation as it was after a revision.';
COMMENT ON FUNCTION report.product_rows IS 'The rows of a table or a polygon map, named as NAME or NAME@VERSION.';
COMMENT ON FUNCTION report.quantile IS 'Design-based quantiles with confidence limits by Woodruff''s method.';
COMMENT ON FUNCTION report.site_history IS 'Every change to one site.';
COMMENT ON FUNCTION report.site_value IS
    'A property''s value for each site and date: as observed, averaged over a depth range, or derived from horizons.';
COMMENT ON FUNCTION report.standard_depths IS 'Equal-area spline values at the six GlobalSoilMap depths.';
COMMENT ON FUNCTION report.value_at IS 'A raster''s value at a point, null where it has none.';
COMMENT ON FUNCTION report.values_used IS
    'The values that were read for a product, directly or through earlier jobs. A run''s notes tell of any that it '
    'then left out, such as where a covariate is missing.';
COMMENT ON FUNCTION report.variance_explained IS 'The share of the variance that strata, a label or a map explains.';
COMMENT ON FUNCTION report.zonal IS 'Area-weighted statistics of a raster in each polygon or map unit.';

-- A column's description holds for every view that has the column, unless one is given here for VIEW.COLUMN.
DO $$
DECLARE
    meanings jsonb := jsonb_object(ARRAY[
        ['acceptance.id', 'The id that the finding had in report.suspect.'],
        ['acceptance.reason', 'Why it was accepted.'],
        ['accuracy_m', 'How far off the position may be, in metres.'],
        ['aliquot', 'The number on the sample''s bag, which is unique in its survey.'],
        ['analysed_on', 'The date of the analysis, as opposed to that of sampling.'],
        ['area_ha', 'The area in hectares.'],
        ['attributes', 'The polygon''s values and labels.'],
        ['author', 'The database login of the person who made it.'],
        ['bottom_cm', 'The lower depth, in cm below the surface.'],
        ['built_in', 'Whether it comes with bis.'],
        ['changes', 'The numbers of rows added and removed, by table.'],
        ['checksum', 'A checksum of the content. The name and the date do not affect it.'],
        ['citation', 'How to cite the survey.'],
        ['class', 'The code, if the property has classes.'],
        ['classes', 'The codes that the property can have, in their order.'],
        ['code', 'The soil code.'],
        ['created_at', 'When it was stored.'],
        ['date_precision', 'Whether the day, the month or only the year is known.'],
        ['definition', 'The keys and values of the job file.'],
        ['delivered_crs', 'The CRS of the file that the site was loaded from.'],
        ['delivered_x', 'The easting or longitude as it stood in the loaded file.'],
        ['delivered_y', 'The northing or latitude as it stood in the loaded file.'],
        ['derived_from', 'The properties from which it is computed where it was not observed.'],
        ['description', 'What it is, in words.'],
        ['designation', 'The horizon''s code, such as Ap.'],
        ['ended_at', 'When it ended.'],
        ['error', 'Why it failed.'],
        ['geom', 'The point or polygon, in the database''s CRS.'],
        ['horizon.bottom_cm', 'The lower depth in cm; null for an open bottom.'],
        ['id', 'A unique integer, which GIS programs need as a key.'],
        ['inclusion_density', 'The expected number of sites per hectare, which is one over the weight.'],
        ['is_categorical', 'Whether the cells are classes.'],
        ['is_latest', 'Whether this is the latest version, which a name without @VERSION refers to.'],
        ['is_open', 'Whether its result has yet to come in.'],
        ['is_ordered', 'Whether it was ordered. If not, it is expected because like samples have it.'],
        ['is_peat', 'Whether the layer is peat; null if unknown.'],
        ['is_probability_sample', 'Whether design-based estimates can be made from it.'],
        ['is_pruned', 'Whether its cells were dropped by bis prune.'],
        ['job', 'The job''s name.'],
        ['kind', 'The kind of observation: exact, interval, above, below or class.'],
        ['lab', 'The laboratory.'],
        ['lab_batch', 'The lab''s batch or report. If its file names none, it is the name of that file.'],
        ['lab_error.censored', 'How many duplicate results were left out because they are limits or intervals.'],
        ['lab_error.df', 'The degrees of freedom: the results less the samples.'],
        ['lab_error.duplicates', 'What was repeated. Only "same bag" is the lab''s own error. "same bag, other lab" '
                                 'adds the difference between labs, and "same layer" the error of sampling.'],
        ['lab_error.mean', 'The mean level of the samples.'],
        ['lab_error.relative_sd', 'The pooled standard deviation as a fraction of each sample''s mean.'],
        ['lab_error.relative_sd_lower', 'The lower 95% confidence limit of relative_sd.'],
        ['lab_error.relative_sd_upper', 'The upper 95% confidence limit of relative_sd.'],
        ['lab_error.results', 'How many exact results those samples have.'],
        ['lab_error.samples', 'How many bags or layers have two or more exact results.'],
        ['lab_error.sd', 'The pooled standard deviation of one result.'],
        ['lab_error.sd_lower', 'The lower 95% confidence limit of sd.'],
        ['lab_error.sd_upper', 'The upper 95% confidence limit of sd.'],
        ['lab_method', 'How it was measured.'],
        ['labels', 'The site''s text labels by name, such as its land use.'],
        ['licence', 'The terms on which the survey''s data may be used.'],
        ['log', 'The notes and warnings of the run.'],
        ['lower', 'The lower bound of an interval, or the 120 of a value such as >120.'],
        ['map', 'The map''s name.'],
        ['map_unit', 'The unit of the legend.'],
        ['maximum', 'The highest possible value.'],
        ['message', 'Why the data is suspect.'],
        ['method', 'The job''s method.'],
        ['method_revision', 'The edition of the job''s method, which each amendment of that method raises by 1.'],
        ['minimum', 'The lowest possible value.'],
        ['model', 'The model that the run fitted.'],
        ['name', 'The name.'],
        ['observed_on', 'The date; null if unknown.'],
        ['ordered_on', 'The day of the order.'],
        ['outcome', 'What happened at the site, such as sampled or refused.'],
        ['owner', 'Whose data it is.'],
        ['parameters', 'The job''s keys and values as the run used them.'],
        ['parts', 'The parts of a composite horizon with their shares, such as B 60%, C 40%.'],
        ['peat_type', 'The kind of peat.'],
        ['plan', 'The sampling plan that was followed, as NAME@VERSION.'],
        ['polygon', 'The polygon''s id.'],
        ['primary_unit', 'The primary unit of the design.'],
        ['product.bottom_cm', 'The lower depth of what it shows, in cm below the surface; null if it has none.'],
        ['product.first_year', 'The first year for which it holds; null if unknown.'],
        ['product.last_year', 'The last year for which it holds; null if unknown.'],
        ['product.property', 'The property or other quantity that it shows; null if unknown.'],
        ['product.statistic', 'What it gives of that property, such as mean, p05, variance or probability_above.'],
        ['product.top_cm', 'The upper depth of what it shows, in cm below the surface; null if it has none.'],
        ['product.kind', 'Whether it is a raster, a map, a table or sensor data.'],
        ['product.revision', 'The revision that loaded it, or that its run read.'],
        ['profile', 'The typical profile''s id.'],
        ['property', 'What was measured.'],
        ['raster', 'The raster''s name.'],
        ['raster_class.class', 'The value of the cells, as report.class_areas gives it.'],
        ['rank', 'The component''s rank in its map unit, counted from 1.'],
        ['reason', 'Why it was corrected.'],
        ['replicate', 'A number that tells repeated measurements apart.'],
        ['revision', 'The revision that stored it.'],
        ['revision.reason', 'Why the change was made, if its author said so.'],
        ['revision.revision', 'The revision''s number.'],
        ['keep', 'How many of the job''s latest versions keep their cells. Null if all do.'],
        ['model_run', 'The earlier run whose fitted model it used. Null if it fitted its own.'],
        ['rule', 'The rule of bis check that found it.'],
        ['run', 'The run''s number.'],
        ['run.outcome', 'Whether it is running, succeeded or failed.'],
        ['run.revision', 'The revision that it read.'],
        ['scale', 'For a property with classes: nominal, ordered or munsell. Null for one with numbers.'],
        ['schedule', 'When the worker brings the job up to date, as a cron expression.'],
        ['sd', 'The measurement''s standard deviation.'],
        ['seed', 'The seed of a random method.'],
        ['sha256', 'The file''s checksum.'],
        ['share', 'The component''s share of its unit, if known.'],
        ['site', 'The site''s id within its survey.'],
        ['sites', 'How many sites it has.'],
        ['size_bytes', 'The file''s size.'],
        ['software', 'The versions of bis and its libraries.'],
        ['soil_code', 'The profile''s class.'],
        ['started_at', 'When it began.'],
        ['state', 'One of current, stale (out of date), failed or never run.'],
        ['storage', 'Where it is kept.'],
        ['stratum', 'The stratum of the design.'],
        ['stratum_group', 'The group of strata that it belongs to.'],
        ['summary', 'What was done, in words.'],
        ['survey', 'The survey''s name.'],
        ['texture', 'The texture class.'],
        ['title', 'The survey''s full name.'],
        ['top_cm', 'The upper depth, in cm below the surface; negative in litter.'],
        ['typed', 'The value as it stood in the file.'],
        ['typed_unit', 'The unit that it was typed in.'],
        ['typical_value.high', 'The legend''s upper percentile, if it gives one.'],
        ['typical_value.high_percentile', 'Which percentile that is, such as 90.'],
        ['typical_value.low', 'The legend''s lower percentile, if it gives one.'],
        ['typical_value.low_percentile', 'Which percentile that is, such as 10.'],
        ['undoes', 'The revision that it reverses.'],
        ['unit', 'The unit of the values.'],
        ['upper', 'The upper bound of an interval, or the 0.5 of a value such as <0.5.'],
        ['value', 'The number.'],
        ['observation.value', 'The number; null unless it is exact.'],
        ['version', 'The version number, counted from 1.'],
        ['waiting.days', 'How many days it has waited.'],
        ['waiting.property', 'What it waits for; null for its first results, whichever those are.'],
        ['waiting.since', 'The day of the order, or without one the day on which the sample was taken.'],
        ['weight_ha', 'The hectares that the site stands for.'],
        ['whole_profile', 'Whether it is measured once for a site, not by layer.'],
        ['why', 'Why the job is stale, or why it failed.']]);
    described record;
BEGIN
    FOR described IN
        SELECT relname, attname, coalesce(meanings->>(relname || '.' || attname), meanings->>attname) AS meaning
        FROM pg_class c
        JOIN pg_attribute ON attrelid = c.oid
        WHERE relnamespace = 'report'::regnamespace AND relkind = 'v'
          AND relowner = (SELECT relowner FROM pg_class WHERE oid = 'report.site'::regclass)
    LOOP
        CONTINUE WHEN described.meaning IS NULL;
        EXECUTE format('COMMENT ON COLUMN report.%I.%I IS %L', described.relname, described.attname, described.meaning);
    END LOOP;
END $$;
