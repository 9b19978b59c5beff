"""What an operator has to attend to."""

from bis.store.database import Database, Rows
from bis.store.jobs.queue import LIVE_WORKERS


def problems(database: Database) -> Rows:
    """A row for each job that `failed` or `died`, whose schedule is `overdue`, or that is `stuck` in the queue."""
    query = f"""
        WITH live AS MATERIALIZED ({LIVE_WORKERS})
        SELECT name AS job, CASE WHEN last.outcome = 'running' THEN 'died' ELSE 'failed' END AS problem, why AS detail
        FROM report.job
        CROSS JOIN LATERAL (
            SELECT run.outcome
            FROM bis.run
            JOIN bis.job stored ON stored.id = run.job_id
            WHERE stored.name = job.name
            ORDER BY run.id DESC
            LIMIT 1
        ) last
        WHERE state = 'failed'
        UNION
        SELECT name, 'overdue',
               coalesce('it was due at ' || date_trunc('second', due_at), 'no worker has seen its schedule')
               || '; start `bis worker`'
        FROM bis.job
        WHERE schedule IS NOT NULL AND NOT is_retired
          AND coalesce(due_at < now() - interval '1 hour', NOT EXISTS (SELECT FROM live))
        UNION
        SELECT lock, 'stuck',
               CASE status WHEN 'doing' THEN 'the worker that took it has died'
                           ELSE 'it has waited for over an hour' END || '; start `bis worker`'
        FROM bis_queue.procrastinate_jobs queued
        WHERE status = 'doing' AND NOT EXISTS (SELECT FROM live WHERE id = worker_id)
           OR status = 'todo' AND NOT EXISTS (SELECT FROM live)
              AND now() - interval '1 hour' > (
                  SELECT min(at) FROM bis_queue.procrastinate_events WHERE job_id = queued.id)
        ORDER BY job, problem"""
    return Rows.of(database.execute(query))


def live_workers(database: Database) -> int:
    """How many workers are running."""
    return len(set(database.column(LIVE_WORKERS)))
