-- Layers for QGIS and GDAL: each raster, polygon map and table of points has a view that shows its latest version.
-- The view is named after the product, with _ for each character that is not a letter or digit: layer.peat_mean.

CREATE SCHEMA IF NOT EXISTS layer;
COMMENT ON SCHEMA layer IS 'The latest version of each raster, polygon map and table of points, for GIS programs.';

-- What a product is to a GIS: 'raster', 'map', 'points', or NULL if it has no layer.
CREATE OR REPLACE FUNCTION bis.layer_kind(kind text, details jsonb) RETURNS text LANGUAGE sql IMMUTABLE
RETURN CASE WHEN kind IN ('raster', 'map') THEN kind
            WHEN kind = 'table' AND details->'columns'->'rows' @> '[["x"], ["y"]]' THEN 'points' END;

-- The name of a product's view. If another product has the plain name, it gets a suffix.
CREATE OR REPLACE FUNCTION bis.layer_name(product text, kind text) RETURNS text LANGUAGE sql STABLE
RETURN (SELECT CASE WHEN obj_description(to_regclass(format('layer.%I', plain)), 'pg_class') <> about
                    THEN plain || '_' || left(md5(about), 8) ELSE plain END
        FROM left(lower(regexp_replace(product, '[^A-Za-z0-9]', '_', 'g')), 54) plain,
             format('The latest %s %s', kind, product) about);

CREATE OR REPLACE FUNCTION bis.add_layer(product text, kind text) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    name text := bis.layer_name(product, kind);
    query text := CASE kind
        WHEN 'raster' THEN $sql$
            SELECT id, rast
            FROM bis.tile_raster
            WHERE step = 1 AND version_id = (SELECT bis.find_version(%1$L))$sql$
        WHEN 'map' THEN $sql$
            SELECT id, data->>'id' AS polygon, data->>'map_unit' AS map_unit, data - 'id' - 'map_unit' AS attributes,
                   ST_Multi(geom)::geometry(MultiPolygon, %2$s) AS geom
            FROM bis.product_row
            WHERE part = 'rows' AND version_id = (SELECT bis.find_version(%1$L))$sql$
        WHEN 'points' THEN $sql$
            SELECT id, data->>'survey' AS survey, data->>'site' AS site, data - 'survey' - 'site' AS attributes,
                   geom::geometry(Point, %2$s) AS geom
            FROM bis.product_row
            WHERE part = 'rows' AND version_id = (SELECT bis.find_version(%1$L))$sql$ END;
    role text;
BEGIN
    IF kind IS NOT NULL AND to_regclass(format('layer.%I', name)) IS NULL THEN
        EXECUTE format('CREATE VIEW layer.%I AS ', name) || format(query, product, (SELECT srid FROM bis.setting));
        EXECUTE format('COMMENT ON VIEW layer.%I IS %L', name, format('The latest %s %s', kind, product));
        FOR role IN
            SELECT rolname
            FROM pg_roles
            WHERE rolname IN (bis.role_name('reader'), bis.role_name('surveyor'), bis.role_name('analyst'))
        LOOP
            EXECUTE format('GRANT SELECT ON layer.%I TO %I', name, role);
        END LOOP;
    END IF;
END $$;

CREATE OR REPLACE FUNCTION bis.publish_layer() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    PERFORM bis.add_layer(NEW.name, bis.layer_kind(NEW.kind, NEW.details));
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER publish AFTER INSERT OR UPDATE OF name ON bis.product_version
    FOR EACH ROW EXECUTE FUNCTION bis.publish_layer();
