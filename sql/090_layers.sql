-- Layers for QGIS and GDAL: each raster and polygon map has a view that shows only its latest version.
-- The view is named after the product, with _ for each character that is not a letter or digit: layer.peat_mean.

CREATE SCHEMA IF NOT EXISTS layer;
COMMENT ON SCHEMA layer IS 'The latest version of each raster and polygon map, for GIS programs.';

CREATE OR REPLACE FUNCTION bis.publish_layer() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    name text := left(lower(regexp_replace(NEW.name, '[^A-Za-z0-9]', '_', 'g')), 54);
    about text := format('The latest %s %s', NEW.kind, NEW.name);
    raster_query text := $sql$
        SELECT id, rast
        FROM bis.tile
        WHERE step = 1 AND version_id = (SELECT bis.find_version(%1$L))$sql$;
    map_query text := $sql$
        SELECT id, data->>'id' AS polygon, data->>'map_unit' AS map_unit, data - 'id' - 'map_unit' AS attributes,
               ST_Multi(geom)::geometry(MultiPolygon, %2$s) AS geom
        FROM bis.product_row
        WHERE part = 'rows' AND version_id = (SELECT bis.find_version(%1$L))$sql$;
    query text := CASE NEW.kind WHEN 'raster' THEN raster_query ELSE map_query END;
    role text;
BEGIN
    IF obj_description(to_regclass(format('layer.%I', name)), 'pg_class') <> about THEN
        name := name || '_' || left(md5(about), 8);  -- another product has the plain name
    END IF;
    IF to_regclass(format('layer.%I', name)) IS NULL THEN
        EXECUTE format('CREATE VIEW layer.%I AS ', name) || format(query, NEW.name, (SELECT srid FROM bis.setting));
        EXECUTE format('COMMENT ON VIEW layer.%I IS %L', name, about);
        FOR role IN
            SELECT rolname
            FROM pg_roles
            WHERE rolname IN (bis.role_name('reader'), bis.role_name('surveyor'), bis.role_name('analyst'))
        LOOP
            EXECUTE format('GRANT SELECT ON layer.%I TO %I', name, role);
        END LOOP;
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER publish AFTER INSERT OR UPDATE OF name ON bis.product_version
    FOR EACH ROW WHEN (NEW.kind IN ('raster', 'map')) EXECUTE FUNCTION bis.publish_layer();
