-- Reporting on maps: classes at points, areas that moved between classes, and zonal statistics.

-- The map unit or raster class at each point. `nth` is the point's position in the array.
CREATE OR REPLACE FUNCTION bis.classes_at(product text, points geometry[]) RETURNS TABLE (nth bigint, class text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    v bis.product_version := bis.readable_version(product, 'map', 'raster');
BEGIN
    IF v.kind = 'raster' AND NOT v.is_categorical THEN
        RAISE '''%'' does not hold classes', product
            USING HINT = 'Name a raster that is_categorical in report.product, or reclassify this one.',
                  CONSTRAINT = 'raster_holds_classes';
    END IF;
    RETURN QUERY
    SELECT p.nth,
           CASE WHEN v.kind = 'raster' THEN report.value_at(v.name || '@' || v.version, p.geom)::text
                ELSE (SELECT coalesce(data->>'map_unit', data->>'id')
                      FROM bis.product_row r
                      WHERE version_id = v.id AND ST_Intersects(r.geom, p.geom)
                      ORDER BY position
                      LIMIT 1) END
    FROM unnest(points) WITH ORDINALITY AS p (geom, nth);
END $$;

CREATE OR REPLACE FUNCTION report.class_areas(product text) RETURNS TABLE (class text, area_ha float8)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT class, sum(area_m2) / 10000
    FROM bis.readable_version(product, 'map', 'raster') v
    CROSS JOIN LATERAL (
        SELECT coalesce(data->>'map_unit', data->>'id'), ST_Area(geom)
        FROM bis.product_row
        WHERE version_id = v.id AND part = 'rows'
        UNION ALL
        SELECT value::text,
               count * ST_Area(ST_Transform(ST_Envelope(rast), (SELECT srid FROM bis.setting)))
                     / ST_Width(rast) / ST_Height(rast)
        FROM (SELECT rast FROM bis.tile_raster WHERE version_id = v.id AND step = 1 OFFSET 0) unpacked_once
        CROSS JOIN ST_ValueCount(rast)
        WHERE value <> 'NaN'
    ) AS parts (class, area_m2)
    GROUP BY class
    ORDER BY class;
END;

CREATE OR REPLACE VIEW report.raster_class AS
SELECT p.name AS raster, p.version, p.is_latest, named.key AS class, named.value AS name
FROM report.product p
JOIN bis.product_version v USING (name, version)
CROSS JOIN jsonb_each_text(nullif(v.details->'classes', 'null')) named;

CREATE OR REPLACE FUNCTION report.map_change(old_map text, new_map text)
RETURNS TABLE (old_unit text, new_unit text, area_ha float8)
LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT old.data->>'map_unit', new.data->>'map_unit', sum(ST_Area(ST_Intersection(old.geom, new.geom))) / 10000
    FROM bis.readable_version(old_map, 'map') a
    CROSS JOIN bis.readable_version(new_map, 'map') b
    JOIN bis.product_row old ON old.version_id = a.id
    JOIN bis.product_row new ON new.version_id = b.id
    WHERE ST_Intersects(old.geom, new.geom)
    GROUP BY 1, 2
    HAVING sum(ST_Area(ST_Intersection(old.geom, new.geom))) > 0.01
    ORDER BY 1, 2;
END;

CREATE OR REPLACE VIEW report.map_override AS
SELECT id, job, code, reason, revision, geom
FROM bis.map_override;

-- The cells of a raster that a polygon covers, each with the area covered. The polygon is cut into strips along the
-- raster's rows, and only the cells that its boundary crosses are then intersected one by one.
CREATE OR REPLACE FUNCTION bis.covered_cells(v bis.product_version, zone geometry)
RETURNS TABLE (value float8, area_m2 float8)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    -- The polygon in the raster's own coordinates: x counts columns, and y counts rows from the top.
    shape geometry := ST_SetSRID(ST_Affine(ST_Transform(zone, v.srid), 1 / v.cell_width, 0, 0, -1 / v.cell_height,
                                           -v.left_x / v.cell_width, v.top_y / v.cell_height), 0);
    cell_m2 float8 := ST_Area(zone) / nullif(ST_Area(shape), 0);
    tile record;
    part geometry;
    cells float8[];
BEGIN
    FOR tile IN
        SELECT rast, tile_row * 256 AS down, tile_column * 256 AS across
        FROM bis.tile_raster
        WHERE version_id = v.id AND step = 1
          AND tile_row BETWEEN floor(ST_YMin(shape) / 256)::integer AND floor(ST_YMax(shape) / 256)::integer
          AND tile_column BETWEEN floor(ST_XMin(shape) / 256)::integer AND floor(ST_XMax(shape) / 256)::integer
    LOOP
        part := ST_Intersection(ST_Translate(shape, -tile.across, -tile.down), ST_MakeEnvelope(0, 0, 256, 256));
        part := ST_CollectionExtract(part, 3);
        CONTINUE WHEN ST_IsEmpty(part);
        cells := ST_DumpValues(tile.rast, 1, false);
        RETURN QUERY
        WITH strip AS MATERIALIZED (
            SELECT r, d.geom,
                   ST_Intersection(ST_Boundary(d.geom), ST_MakeEnvelope(-1, r + 1e-9, 257, r + 1 - 1e-9)) AS sides
            FROM generate_series(floor(ST_YMin(part))::integer,
                                 least(ceil(ST_YMax(part))::integer, array_length(cells, 1)) - 1) r
            CROSS JOIN ST_Dump(ST_CollectionExtract(ST_Intersection(part, ST_MakeEnvelope(-1, r, 257, r + 1)), 3)) d
        ), spans AS MATERIALIZED (
            SELECT r, geom,
                   (SELECT range_agg(int4range(floor(ST_XMin(s.geom))::integer, floor(ST_XMax(s.geom))::integer, '[]'))
                    FROM ST_Dump(sides) s
                    WHERE NOT ST_IsEmpty(s.geom)) AS crossed
            FROM strip
            WHERE NOT ST_IsEmpty(geom)
        )
        SELECT cell.value,
               cell_m2 * CASE WHEN crossed IS NULL OR crossed @> c
                              THEN ST_Area(ST_Intersection(geom, ST_MakeEnvelope(c, r, c + 1, r + 1)))
                              WHEN ST_Intersects(geom, ST_Point(c + 0.5, r + 0.5)) THEN 1
                              ELSE 0 END
        FROM spans
        CROSS JOIN generate_series(floor(ST_XMin(geom))::integer, ceil(ST_XMax(geom))::integer - 1) c
        CROSS JOIN LATERAL (SELECT cells[r + 1][c + 1] AS value) cell
        WHERE cell.value <> 'NaN';
    END LOOP;
END $$;

CREATE OR REPLACE FUNCTION report.zonal(product text, map text, by_map_unit boolean DEFAULT false)
RETURNS TABLE (zone text, area_ha float8, mapped_ha float8, mean float8, sd float8, minimum float8, maximum float8)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    v bis.product_version := bis.readable_version(product, 'raster');
BEGIN
    IF v.is_categorical THEN
        RAISE '''%'' holds classes, which have no mean', product
            USING HINT = 'Name a probability layer instead, or use report.class_areas.';
    END IF;
    RETURN QUERY
    WITH polygons AS (
        SELECT CASE WHEN by_map_unit THEN data->>'map_unit' ELSE data->>'id' END AS name, ST_Area(geom) AS polygon_m2,
               sums.*
        FROM report.product_rows(map)
        CROSS JOIN LATERAL (
            SELECT sum(area_m2) AS area, sum(area_m2 * value) AS total, sum(area_m2 * value * value) AS squares,
                   min(value) AS low, max(value) AS high
            FROM bis.covered_cells(v, geom)
            WHERE area_m2 > 1e-9
        ) sums
    )
    SELECT name, sum(polygon_m2) / 10000, coalesce(sum(area), 0) / 10000, sum(total) / sum(area),
           CASE WHEN sum(area) > 0 THEN sqrt(greatest(sum(squares) / sum(area) - (sum(total) / sum(area)) ^ 2, 0)) END,
           min(low), max(high)
    FROM polygons
    GROUP BY name
    ORDER BY name;
END $$;
