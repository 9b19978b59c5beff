-- Views that show a product's latest version, with a typed column for each of its own: schema `layer` for QGIS and
-- GDAL, and schema `result` for the tables of jobs. A view is named after its product, with _ for each character that
-- is not a letter or digit: layer.peat_mean, result.peat_areas.

CREATE SCHEMA IF NOT EXISTS layer;
COMMENT ON SCHEMA layer IS 'The latest version of each raster, polygon map and table of points, for GIS programs.';
CREATE SCHEMA IF NOT EXISTS result;
COMMENT ON SCHEMA result IS 'The latest version of each table of each job.';

-- What a product is to a GIS: 'raster', 'map', 'points', or NULL if it has no layer.
CREATE OR REPLACE FUNCTION bis.layer_kind(kind text, details jsonb) RETURNS text LANGUAGE sql IMMUTABLE
RETURN CASE WHEN kind IN ('raster', 'map') THEN kind
            WHEN kind = 'table' AND details->'columns'->'rows' @> '[["x"], ["y"]]' THEN 'points' END;

-- The name of the view that has this comment. If another view has the product's plain name, it gets a suffix.
CREATE OR REPLACE FUNCTION bis.view_name(schema text, product text, about text) RETURNS text LANGUAGE sql STABLE
RETURN (SELECT CASE WHEN to_regclass(format('%I.%I', schema, plain)) IS NULL
                         OR obj_description(to_regclass(format('%I.%I', schema, plain)), 'pg_class') = about
                    THEN plain ELSE plain || '_' || left(md5(about), 8) END
        FROM left(lower(regexp_replace(product, '[^A-Za-z0-9]', '_', 'g')), 54) plain);

CREATE OR REPLACE FUNCTION bis.layer_name(product text, kind text) RETURNS text LANGUAGE sql STABLE
RETURN bis.view_name('layer', product, format('The latest %s %s', kind, product));

-- The SQL that reads one column of bis.product_row as a type. A value that the type cannot hold gives NULL.
CREATE OR REPLACE FUNCTION bis.typed_cell(title text, type text) RETURNS text LANGUAGE sql IMMUTABLE
RETURN format(CASE type
    WHEN 'double precision' THEN $$CASE WHEN jsonb_typeof(data->%1$L) = 'number' THEN (data->%1$L)::float8 END$$
    WHEN 'bigint' THEN $$CASE WHEN jsonb_typeof(data->%1$L) = 'number' AND data->>%1$L ~ '^-?\d{1,18}(\.0)?$'
                              THEN (data->%1$L)::bigint END$$
    WHEN 'boolean' THEN $$CASE WHEN jsonb_typeof(data->%1$L) = 'boolean' THEN (data->%1$L)::boolean END$$
    WHEN 'date' THEN $$CASE WHEN data->>%1$L ~ '^\d{4}-\d\d-\d\d$' THEN (data->>%1$L)::date END$$
    ELSE $$data->>%1$L$$ END, title);

-- A version's columns: each one's title, its name in a view that has the `taken` names already, its type and comment.
CREATE OR REPLACE FUNCTION bis.typed_columns(v bis.product_version, taken text[])
RETURNS TABLE (title text, name text, type text, comment text)
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    kind text;
    unit text;
BEGIN
    FOR title, kind IN
        SELECT pair->>0, pair->>1 FROM jsonb_array_elements(v.details->'columns'->'rows') pair LIMIT 700
    LOOP
        name := CASE WHEN octet_length(title) BETWEEN 1 AND 50 THEN title
                     ELSE left(title, 10) || '_' || left(md5(title), 8) END;
        WHILE name = ANY (taken) LOOP
            name := name || '_';
        END LOOP;
        taken := taken || name;
        type := CASE kind WHEN 'number' THEN 'double precision' WHEN 'integer' THEN 'bigint' ELSE kind END;
        IF title = 'observed_on' AND v.run_id IS NOT NULL AND NOT EXISTS (
            SELECT FROM bis.product_row WHERE version_id = v.id AND data->>title !~ '^\d{4}-\d\d-\d\d$'
        ) THEN
            type := 'date';
        END IF;
        unit := nullif(v.details->'units'->>title, '1');
        comment := concat(bis.meaning_of_column(title), ', in ' || unit, '.');
        RETURN NEXT;
    END LOOP;
END $$;

-- Creates a view of a version's rows, or brings it up to date. `fixed` is SQL for its first columns, whose names are
-- `taken`, and whose titles are `shown` by them.
-- PostgreSQL lets a view gain columns at its end, and nothing else while a user's own view rests on it. So a column
-- that the version lacks then stays, and is empty. One that can no longer hold the values gets a twin with its new type.
CREATE OR REPLACE FUNCTION bis.show_rows(
    v bis.product_version, schema text, about text, fixed text, taken text[], shown text[]
) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    view_name text := format('%I.%I', schema, bis.view_name(schema, v.name, about));
    is_new boolean := to_regclass(view_name) IS NULL;
    columns jsonb;
    entry record;
BEGIN
    WITH wanted AS (
        SELECT * FROM bis.typed_columns(v, taken) WITH ORDINALITY WHERE title <> ALL (shown)
    ), present AS (
        SELECT attname::text AS name, format_type(atttypid, NULL) AS type, attnum,
               col_description(attrelid, attnum) AS comment
        FROM pg_attribute
        WHERE attrelid = to_regclass(view_name) AND attnum > cardinality(taken)
    ), named AS (
        SELECT w.*, CASE WHEN p.type IS NULL OR p.type IN (w.type, 'text')
                              OR (p.type, w.type) = ('double precision', 'bigint')
                         THEN w.name ELSE w.name || '_' || split_part(w.type, ' ', 1) END AS holder
        FROM wanted w
        LEFT JOIN present p USING (name)
    )
    SELECT jsonb_agg(jsonb_build_object(
               'name', coalesce(p.name, n.holder), 'type', coalesce(p.type, n.type), 'title', coalesce(n.title, p.name),
               'comment', coalesce(n.comment, 'The latest version lacks this column, or has it in another type.'),
               'was', p.comment, 'is_added', p.name IS NULL,
               'is_outdated', n.title IS NULL OR p.type <> n.type OR n.holder <> n.name)
           ORDER BY p.attnum, n.ordinality)
    INTO columns
    FROM present p
    FULL JOIN named n ON n.holder = p.name;

    -- The view is changed only if it has to be, since that waits for all who are reading it.
    IF columns @> '[{"is_outdated": true}]' AND NOT EXISTS (
        SELECT FROM pg_depend
        WHERE refobjid = to_regclass(view_name) AND deptype = 'n'
          AND objid NOT IN (SELECT oid FROM pg_rewrite WHERE ev_class = refobjid)
    ) THEN
        BEGIN
            EXECUTE format('DROP VIEW %s', view_name);
            PERFORM bis.show_rows(v, schema, about, fixed, taken, shown);
            RETURN;
        EXCEPTION WHEN dependent_objects_still_exist THEN  -- something uses its row type
        END;
    END IF;
    IF is_new OR columns @> '[{"is_added": true}]' THEN
        EXECUTE format($sql$CREATE OR REPLACE VIEW %s AS
                            SELECT %s
                            FROM bis.product_row
                            WHERE part = 'rows' AND version_id = (SELECT bis.find_version(%L))$sql$,
                       view_name,
                       concat_ws(', ', fixed, (
                           SELECT string_agg(format('%s AS %I', cell, c->>'name'), ', ')
                           FROM jsonb_array_elements(columns) c, bis.typed_cell(c->>'title', c->>'type') cell)),
                       v.name);
    END IF;
    FOR entry IN
        SELECT *
        FROM jsonb_to_recordset(columns) c (name text, comment text, was text)
        WHERE was IS DISTINCT FROM comment
    LOOP
        EXECUTE format('COMMENT ON COLUMN %s.%I IS %L', view_name, entry.name, entry.comment);
    END LOOP;
    IF is_new THEN
        PERFORM bis.hand_over(view_name, about);
    END IF;
END $$;

-- Says what a new view is of, and lets the three roles read it.
CREATE OR REPLACE FUNCTION bis.hand_over(view_name text, about text) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    role text;
BEGIN
    EXECUTE format('COMMENT ON VIEW %s IS %L', view_name, about);
    FOR role IN
        SELECT rolname
        FROM pg_roles
        WHERE rolname IN (bis.role_name('reader'), bis.role_name('surveyor'), bis.role_name('analyst'))
    LOOP
        EXECUTE format('GRANT SELECT ON %s TO %I', view_name, role);
    END LOOP;
END $$;

-- Gives a version that has become its product's latest all the views that it should have.
CREATE OR REPLACE FUNCTION bis.show_version(v bis.product_version) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    drawn text := bis.layer_kind(v.kind, v.details);
    about text := format('The latest %s %s', drawn, v.name);
    raster_view text := format('layer.%I', bis.layer_name(v.name, drawn));
    shape text := format(CASE drawn WHEN 'map' THEN 'ST_Multi(geom)::geometry(MultiPolygon, %s) AS geom'
                                    WHEN 'points' THEN 'geom::geometry(Point, %s) AS geom' END,
                         (SELECT srid FROM bis.setting));
BEGIN
    IF drawn = 'raster' AND to_regclass(raster_view) IS NULL THEN
        EXECUTE format('CREATE VIEW %s AS SELECT id, rast FROM bis.tile_raster '
                       'WHERE step = 1 AND version_id = (SELECT bis.find_version(%L))', raster_view, v.name);
        PERFORM bis.hand_over(raster_view, about);
    ELSIF drawn = 'map' THEN
        PERFORM bis.show_rows(v, 'layer', about,
            $sql$id, data->>'id' AS polygon, data->>'map_unit' AS map_unit,
                 data - 'id' - 'map_unit' AS attributes, $sql$ || shape,
            '{id, polygon, map_unit, attributes, geom}', '{id, map_unit}');
    ELSIF drawn = 'points' THEN
        PERFORM bis.show_rows(v, 'layer', about,
            $sql$id, data->>'survey' AS survey, data->>'site' AS site,
                 data - 'survey' - 'site' AS attributes, $sql$ || shape,
            '{id, survey, site, attributes, geom}', '{survey, site}');
    END IF;
    IF v.run_id IS NOT NULL AND v.kind IN ('table', 'map') THEN
        PERFORM bis.show_rows(v, 'result', format('The latest %s %s', coalesce(drawn, 'table'), v.name),
            concat_ws(', ', 'position AS row_number', shape),
            CASE WHEN shape IS NULL THEN '{row_number}' ELSE '{row_number, geom}' END::text[], '{}');
    END IF;
END $$;

CREATE OR REPLACE FUNCTION bis.publish_layer() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    IF TG_OP = 'INSERT' AND TG_TABLE_NAME = 'product_version' THEN
        PERFORM bis.show_version(NEW);
    ELSIF TG_TABLE_NAME = 'product_version' THEN  -- it was renamed
        PERFORM bis.show_version(NEW) WHERE NEW.id = bis.find_version(NEW.name);
    ELSE  -- a load was undone, or that undo was
        PERFORM bis.show_version(latest)
        FROM bis.product_version changed
        JOIN bis.product_version latest ON latest.id = bis.find_version(changed.name)
        WHERE changed.id = coalesce(NEW.version_id, OLD.version_id);
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER publish AFTER INSERT OR UPDATE OF name ON bis.product_version
    FOR EACH ROW EXECUTE FUNCTION bis.publish_layer();
CREATE OR REPLACE TRIGGER publish AFTER INSERT OR DELETE ON bis.loaded_product
    FOR EACH ROW EXECUTE FUNCTION bis.publish_layer();
