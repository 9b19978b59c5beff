-- Revisions and history. Every change to a tracked table, from any client, belongs to its transaction's revision.

CREATE SCHEMA IF NOT EXISTS report;

-- Identifies the current transaction. Its start time is included, because transaction ids repeat after a restore.
CREATE OR REPLACE FUNCTION bis.transaction_key() RETURNS text LANGUAGE sql
RETURN pg_current_xact_id()::text || ' ' || extract(epoch FROM now());

-- The revision that the current transaction has opened, or NULL.
CREATE OR REPLACE FUNCTION bis.own_revision() RETURNS integer LANGUAGE sql
RETURN (SELECT id
        FROM (SELECT * FROM bis.revision ORDER BY id DESC LIMIT 1) last
        WHERE transaction_key = bis.transaction_key());

-- Returns the current transaction's revision, and opens one if there is none yet. A writer holds the lock until it
-- commits, and the others wait. That numbers revisions in commit order, and makes the rules that span rows safe.
-- A writer with an outdated snapshot fails on the revision's primary key.
CREATE OR REPLACE FUNCTION bis.open_revision(summary text DEFAULT NULL, undoes integer DEFAULT NULL) RETURNS integer
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    number integer := bis.own_revision();
BEGIN
    IF number IS NULL THEN
        LOCK TABLE bis.revision IN SHARE ROW EXCLUSIVE MODE;
        INSERT INTO bis.revision (id, summary, undoes, transaction_key, reason)
        SELECT coalesce(max(id), 0) + 1,
               coalesce(open_revision.summary,
                        nullif(current_setting('bis.summary', true), ''),
                        'Edited in ' || coalesce(nullif(current_setting('application_name'), ''), 'SQL')),
               open_revision.undoes, bis.transaction_key(), nullif(btrim(current_setting('bis.reason', true)), '')
        FROM bis.revision
        RETURNING id INTO number;
    END IF;
    RETURN number;
END $$;

-- Returns its argument, and refuses a revision that does not exist.
CREATE OR REPLACE FUNCTION bis.known_revision(revision integer) RETURNS integer
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path FROM CURRENT AS $$
BEGIN
    IF revision IS NOT NULL AND NOT EXISTS (SELECT FROM bis.revision r WHERE r.id = known_revision.revision) THEN
        RAISE 'There is no revision %', revision USING HINT = 'report.revision lists them.';
    END IF;
    RETURN revision;
END $$;

CREATE OR REPLACE FUNCTION bis.note_source(name text, sha256 text, size_bytes bigint) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path FROM CURRENT
BEGIN ATOMIC
    INSERT INTO bis.source_file (revision, name, sha256, size_bytes)
    VALUES (bis.open_revision(), note_source.name, note_source.sha256, note_source.size_bytes);
END;

CREATE OR REPLACE FUNCTION bis.queue_writer() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        RAISE 'TRUNCATE would lose the history of %', TG_TABLE_NAME USING HINT = 'Use DELETE.';
    END IF;
    LOCK TABLE bis.revision IN SHARE ROW EXCLUSIVE MODE;  -- before any row is locked, so that writers cannot deadlock
    RETURN NULL;
END $$;

CREATE OR REPLACE FUNCTION bis.stamp_update() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    IF NEW.id <> OLD.id THEN
        RAISE 'The id of a row of % cannot change', TG_TABLE_NAME USING HINT = 'Delete the row and add another.';
    END IF;
    NEW.revision := OLD.revision;
    IF NEW::text <> OLD::text THEN
        NEW.revision := bis.open_revision();
    END IF;
    RETURN NEW;
END $$;

-- The surveys of some sites, and perhaps others. The sites of a load have ids in a row, which are read in one sweep.
CREATE OR REPLACE FUNCTION bis.surveys_near(sites integer[], first_id integer, last_id integer) RETURNS integer[]
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
BEGIN
    IF last_id - first_id < 2 * cardinality(sites) THEN
        RETURN ARRAY(SELECT DISTINCT survey_id FROM bis.site WHERE id BETWEEN first_id AND last_id);
    END IF;
    RETURN ARRAY(SELECT DISTINCT survey_id FROM bis.site WHERE id = ANY (sites));
END $$;

-- After each statement, moves the rows that it replaced to the history table, and records in bis.change which sites and
-- properties it touched. The trigger's arguments are SQL for a row's site (or profile), its property, and the columns.
CREATE OR REPLACE FUNCTION bis.keep_history() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT SET jit = off AS $$
DECLARE
    site text := TG_ARGV[0];
    property text := TG_ARGV[1];
    columns text := TG_ARGV[2];
    number integer := bis.own_revision();
    touched text;
    retired text := 'old_rows r';
    forged boolean;
    per_site text := CASE TG_TABLE_NAME
        WHEN 'horizon' THEN $query$
            SELECT property_id, (SELECT site_id FROM bis.profile WHERE id = parent),
                   sum(added) AS added, sum(removed) AS removed
            FROM per_parent
            GROUP BY 1, 2$query$
        ELSE 'SELECT parent AS site_id, * FROM per_parent' END;
BEGIN
    IF TG_OP = 'INSERT' THEN
        IF NOT EXISTS (SELECT FROM new_rows) THEN RETURN NULL; END IF;
        EXECUTE 'SELECT EXISTS (SELECT FROM new_rows WHERE revision IS DISTINCT FROM $1)' INTO forged USING number;
        IF forged THEN
            RAISE 'The revision of a new row of % cannot be chosen', TG_TABLE_NAME
                USING HINT = 'Leave that column out.';
        END IF;
    ELSIF TG_OP = 'DELETE' THEN
        IF NOT EXISTS (SELECT FROM old_rows) THEN RETURN NULL; END IF;
        number := bis.open_revision();
    ELSE
        IF number IS NULL THEN RETURN NULL; END IF;
        retired := '(SELECT * FROM old_rows WHERE id IN (SELECT id FROM new_rows WHERE revision = $1)) r';
    END IF;

    IF TG_OP <> 'INSERT' THEN
        EXECUTE format('INSERT INTO bis.%I (%s, retired_in) SELECT %2$s, $1 FROM %s WHERE revision < $1',
                       TG_TABLE_NAME || '_history', columns, retired) USING number;
    END IF;
    -- No revision is later than this one. With = for >=, the planner would expect few rows, and sort them all.
    touched := concat_ws(' UNION ALL ',
        CASE TG_OP WHEN 'INSERT' THEN format('SELECT %s, %s, true FROM new_rows r', site, property)
                   WHEN 'UPDATE' THEN format('SELECT %s, %s, true FROM new_rows r WHERE revision >= $1', site, property)
        END,
        CASE WHEN TG_OP <> 'INSERT'
             THEN format('SELECT %s, %s, false FROM %s', site, property, retired) END);
    EXECUTE format($query$
        WITH per_parent AS (
            SELECT property_id, parent,
                   count(*) FILTER (WHERE is_new) AS added, count(*) FILTER (WHERE NOT is_new) AS removed
            FROM (%s) AS touched (parent, property_id, is_new)
            GROUP BY property_id, parent
        ), per_site AS (%s)
        INSERT INTO bis.change (revision, table_name, property_id, added, removed, survey_ids, site_ids)
        SELECT $1, $2, property_id, sum(added), sum(removed),
               bis.surveys_near(array_agg(site_id) FILTER (WHERE site_id IS NOT NULL), min(site_id), max(site_id)),
               array_agg(site_id) FILTER (WHERE site_id IS NOT NULL)
        FROM per_site
        GROUP BY property_id
        $query$, touched, per_site) USING number, TG_TABLE_NAME;
    RETURN NULL;
END $$;

-- A table is tracked if it has a history table. Each gets the triggers above, and a function such as bis.site_at.
DO $$
DECLARE
    tracked record;
    event record;
BEGIN
    FOR tracked IN
        SELECT relname AS name, string_agg(quote_ident(attname), ', ' ORDER BY attnum) AS columns,
               CASE WHEN relname = 'site' THEN 'r.id'
                    WHEN relname = 'horizon' THEN 'r.profile_id'
                    WHEN bool_or(attname = 'site_id') THEN 'r.site_id'
                    ELSE 'NULL::integer' END AS site,
               CASE WHEN relname = 'property' THEN 'r.id'
                    WHEN bool_or(attname = 'property_id') THEN 'r.property_id'
                    ELSE 'NULL::integer' END AS property
        FROM pg_class
        JOIN pg_attribute ON attrelid = pg_class.oid AND attnum > 0 AND NOT attisdropped
        WHERE relnamespace = 'bis'::regnamespace AND relkind = 'r'
          AND to_regclass(format('bis.%I', relname || '_history')) IS NOT NULL
        GROUP BY relname
    LOOP
        EXECUTE format($sql$
            ALTER TABLE bis.%1$I ALTER revision SET DEFAULT bis.open_revision();
            CREATE OR REPLACE TRIGGER queue_writer BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON bis.%1$I
                EXECUTE FUNCTION bis.queue_writer();
            CREATE OR REPLACE TRIGGER stamp_update BEFORE UPDATE ON bis.%1$I
                FOR EACH ROW EXECUTE FUNCTION bis.stamp_update();
            -- The table as it was after a revision, or as it is now if that is NULL.
            CREATE OR REPLACE FUNCTION bis.%2$I(as_of integer) RETURNS SETOF bis.%1$I LANGUAGE sql STABLE PARALLEL SAFE
            BEGIN ATOMIC
                SELECT %4$s FROM bis.%1$I WHERE as_of IS NULL OR revision <= as_of
                UNION ALL
                SELECT %4$s FROM bis.%3$I WHERE revision <= as_of AND retired_in > as_of;
            END
            $sql$, tracked.name, tracked.name || '_at', tracked.name || '_history', tracked.columns);
        FOR event IN
            SELECT *
            FROM (VALUES ('insert', 'NEW TABLE AS new_rows'),
                         ('delete', 'OLD TABLE AS old_rows'),
                         ('update', 'OLD TABLE AS old_rows NEW TABLE AS new_rows')) AS e (name, tables)
        LOOP
            EXECUTE format($sql$
                CREATE OR REPLACE TRIGGER %I AFTER %s ON bis.%I REFERENCING %s
                    EXECUTE FUNCTION bis.keep_history(%L, %L, %L)
                $sql$, 'history_' || event.name, event.name, tracked.name, event.tables,
                tracked.site, tracked.property, tracked.columns);
        END LOOP;
    END LOOP;
END $$;

-- QGIS sends every column of a new point, and copies the revision from another row or leaves it null.
-- These triggers replace it by the right one.
CREATE OR REPLACE FUNCTION bis.stamp_insert() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    NEW.revision := bis.open_revision();
    RETURN NEW;
END $$;
CREATE OR REPLACE TRIGGER stamp_insert BEFORE INSERT ON bis.map_override
    FOR EACH ROW EXECUTE FUNCTION bis.stamp_insert();
CREATE OR REPLACE TRIGGER stamp_insert BEFORE INSERT ON bis.site
    FOR EACH ROW WHEN (current_setting('application_name') <> 'bis') EXECUTE FUNCTION bis.stamp_insert();
