-- Dropping the cells of old rasters. Their records stay, and `bis reproduce` can still check them.

-- The rasters whose cells can be dropped: those older than a job's last `keep` versions, which no run has read and no
-- job names. A job that asks to keep more versions keeps them. Loaded versions are always kept, since they cannot be
-- made again.
CREATE OR REPLACE FUNCTION bis.prunable(keep integer) RETURNS SETOF bis.product_version LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT v.*
    FROM bis.product_version v
    JOIN bis.run ON run.id = v.run_id
    JOIN bis.job maker ON maker.id = run.job_id
    WHERE v.pruned_at IS NULL AND v.kind = 'raster'
      AND v.version <= (SELECT max(version) FROM bis.run other WHERE other.job_id = run.job_id)
                       - greatest(prunable.keep, maker.keep)
      AND NOT EXISTS (SELECT FROM bis.run_input WHERE version_id = v.id)
      AND NOT EXISTS (
          SELECT
          FROM bis.job
          WHERE ARRAY[v.name || '@' || v.version, split_part(v.name, '/', 1) || '/*@' || v.version] && needs);
END;

-- Cells that another version shares stay. So do those that a run is about to share, until the next time.
CREATE OR REPLACE FUNCTION bis.drop_cells(version_ids integer[]) RETURNS void
LANGUAGE plpgsql SET search_path FROM CURRENT AS $$
DECLARE
    unused bigint[];
BEGIN
    DELETE FROM bis.tile WHERE version_id = ANY (version_ids);
    UPDATE bis.product_version SET pruned_at = now() WHERE id = ANY (version_ids);
    unused := ARRAY(SELECT id
                    FROM bis.tile_content c
                    WHERE NOT EXISTS (SELECT FROM bis.tile WHERE content_id = c.id)
                    FOR UPDATE SKIP LOCKED);
    DELETE FROM bis.tile_content c  -- asked again, as a run may have committed before the lock was taken
    WHERE id IN (SELECT unnest(unused)) AND NOT EXISTS (SELECT FROM bis.tile WHERE content_id = c.id);
END $$;

-- Prunes a job down to its `keep`, and gives the versions that lost their cells. It waits for another time if a job
-- that reads these products is running, as that one has not yet recorded which version it reads.
CREATE OR REPLACE FUNCTION bis.prune_job(job_name text) RETURNS SETOF integer
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    ids integer[] := ARRAY(SELECT v.id
                           FROM bis.job
                           CROSS JOIN bis.prunable(keep) v
                           WHERE job.name = job_name AND keep IS NOT NULL AND starts_with(v.name, job_name || '/'));
BEGIN
    IF ids <> '{}' AND NOT EXISTS (
        SELECT
        FROM bis.job
        JOIN pg_locks ON locktype = 'advisory' AND classid = hashtext('bis.job')::oid AND objid = hashtext(name)::oid
        JOIN pg_database ON pg_database.oid = database AND datname = current_database()
        WHERE bis.depends_on(needs, job_name))
    THEN
        ids := ARRAY(SELECT unnest(ids) EXCEPT SELECT version_id FROM bis.run_input);  -- one may have just ended
        PERFORM bis.drop_cells(ids);
        RETURN QUERY SELECT DISTINCT version FROM bis.product_version WHERE id = ANY (ids) ORDER BY version;
    END IF;
END $$;
