-- Products and runs: which version a name refers to, and the rules that keep finished runs and products unchanged.

ALTER TABLE bis.product_block ALTER data SET STORAGE EXTERNAL;

-- The latest version of a loaded product is the last one whose load was not undone. The latest products of a job are
-- those of its last successful run.
CREATE OR REPLACE VIEW bis.latest_version AS
SELECT *
FROM bis.product_version v
WHERE CASE WHEN run_id IS NULL
           THEN version = (SELECT max(other.version)
                           FROM bis.product_version other
                           JOIN bis.loaded_product ON version_id = other.id
                           WHERE other.name = v.name)
           ELSE version = (SELECT max(other.version)
                           FROM bis.run
                           JOIN bis.run other USING (job_id)
                           WHERE run.id = v.run_id) END;

-- The id of NAME or NAME@VERSION, or NULL.
CREATE OR REPLACE FUNCTION bis.find_version(reference text) RETURNS integer LANGUAGE sql STABLE PARALLEL SAFE
RETURN CASE WHEN reference ~ '@[0-9]{1,9}$'
    THEN (SELECT id
          FROM bis.product_version
          WHERE name = split_part(reference, '@', 1) AND version::text = ltrim(split_part(reference, '@', 2), '0'))
    ELSE (SELECT id FROM bis.latest_version WHERE name = reference) END;

-- The version that a reference names. It is refused unless it is one of `kinds` and still has its content.
CREATE OR REPLACE FUNCTION bis.readable_version(reference text, VARIADIC kinds text[]) RETURNS bis.product_version
LANGUAGE plpgsql STABLE SET search_path FROM CURRENT AS $$
DECLARE
    wanted integer := bis.find_version(reference);
    product bis.product_version;
BEGIN
    SELECT * INTO product FROM bis.product_version WHERE id = wanted;
    IF NOT FOUND THEN
        RAISE 'There is no product ''%''', reference USING HINT = 'report.product lists them.';
    ELSIF product.kind <> ALL (kinds) THEN
        RAISE '''%'' is a %', reference, product.kind
            USING HINT = format('Name a %s.', array_to_string(kinds, ' or a '));
    ELSIF product.pruned_at IS NOT NULL THEN
        RAISE 'The content of ''%'' was pruned', reference USING HINT = 'Use a later version.';
    END IF;
    RETURN product;
END $$;

-- A run in progress holds an advisory lock on its id. The server releases it however the connection ends.
CREATE OR REPLACE FUNCTION bis.is_alive(run bis.run) RETURNS boolean LANGUAGE sql STABLE
RETURN run.outcome = 'running' AND EXISTS (
    SELECT
    FROM pg_locks
    WHERE locktype = 'advisory' AND granted AND pid = run.backend_pid
      AND classid = hashtext('bis.run')::oid AND objid = run.id::oid);

-- Whether a run is in progress on this connection.
CREATE OR REPLACE FUNCTION bis.is_own(run_id integer) RETURNS boolean LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM bis.run WHERE id = run_id AND outcome = 'running' AND backend_pid = pg_backend_pid());

CREATE OR REPLACE FUNCTION bis.guard_run() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
BEGIN
    IF TG_OP = 'INSERT' THEN
        NEW.author := session_user;
        NEW.backend_pid := pg_backend_pid();
        NEW.started_at := clock_timestamp();
        IF NEW.outcome = 'running' THEN RETURN NEW; END IF;
    ELSIF bis.is_own(OLD.id) THEN
        RETURN CASE WHEN TG_OP = 'DELETE' THEN OLD ELSE NEW END;
    END IF;
    RAISE insufficient_privilege USING MESSAGE = 'the record of a run can be written only by that run, while it runs';
END $$;
CREATE OR REPLACE TRIGGER guard BEFORE INSERT OR UPDATE OR DELETE ON bis.run
    FOR EACH ROW EXECUTE FUNCTION bis.guard_run();

-- The trigger's argument is the condition that every new row must meet.
CREATE OR REPLACE FUNCTION bis.guard_addition() RETURNS trigger
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    refused boolean;
BEGIN
    EXECUTE format('SELECT EXISTS (SELECT FROM new_rows WHERE (%s) IS NOT TRUE)', TG_ARGV[0]) INTO refused;
    IF refused THEN
        RAISE insufficient_privilege USING MESSAGE = 'nothing can be added to a finished run or product';
    END IF;
    RETURN NULL;
END $$;

DO $$
DECLARE
    guarded record;
    -- A version's content is stored before its own row, so content for a version that already exists would alter it.
    unsealed text := 'version_id NOT IN (SELECT id FROM bis.product_version)';
    -- A loaded version belongs to this transaction's revision. Any other belongs to this connection's run, and is named
    -- after the run's job.
    belongs_here text := $rule$
        CASE WHEN run_id IS NULL THEN revision = bis.own_revision() AND name !~ '[/@]'
             ELSE bis.is_own(run_id) AND split_part(name, '/', 1) = (
                 SELECT job.name FROM bis.run JOIN bis.job ON job.id = job_id WHERE run.id = run_id) END$rule$;
BEGIN
    FOR guarded IN
        SELECT *
        FROM (VALUES ('tile', unsealed), ('product_row', unsealed), ('product_block', unsealed),
                     ('map_unit', unsealed), ('map_component', unsealed),
                     ('typical_profile', unsealed), ('typical_value', unsealed),
                     ('run_input', 'bis.is_own(run_id)'), ('metric', 'bis.is_own(run_id)'),
                     ('product_version', belongs_here)) AS g (name, rule)
    LOOP
        EXECUTE format('CREATE OR REPLACE TRIGGER guard AFTER INSERT ON bis.%I REFERENCING NEW TABLE AS new_rows '
                       'EXECUTE FUNCTION bis.guard_addition(%L)', guarded.name, guarded.rule);
    END LOOP;
END $$;

-- A row of bis.product_rename gives the versions of a loaded product another name, and its deletion by an undo gives
-- them the old one back. Runs refer to versions by id, so their lineage holds, and they can still be reproduced.
CREATE OR REPLACE FUNCTION bis.rename_product() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    renaming bis.product_rename := coalesce(NEW, OLD);
    was text := coalesce(NEW.old_name, OLD.new_name);
    becomes text := coalesce(NEW.new_name, OLD.old_name);
BEGIN
    IF becomes ~ '[/@]' OR EXISTS (SELECT FROM bis.product_version WHERE name = becomes)
       OR renaming.version_ids <> ARRAY(SELECT id
                                        FROM bis.product_version
                                        WHERE name = was AND run_id IS NULL
                                        ORDER BY id) THEN
        RAISE restrict_violation USING
            MESSAGE = format('%s cannot become %s, as one of those names has since been loaded or renamed',
                             was, becomes),
            HINT = 'Rename it to a name that is free.', CONSTRAINT = 'product_name_is_free';
    END IF;
    UPDATE bis.product_version SET name = becomes WHERE id = ANY (renaming.version_ids);
    RETURN NULL;
END $$;
CREATE OR REPLACE TRIGGER rename AFTER INSERT OR DELETE ON bis.product_rename
    FOR EACH ROW EXECUTE FUNCTION bis.rename_product();
