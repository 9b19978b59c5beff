"""Workers that are killed, and how a failure in the night is noticed."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from conftest import ROOT
from support.simulated_field import CLAY
from test_faults import MORE, ended, held

from bis.runs import alerts
from bis.store.database import Database
from bis.store.jobs import liveness

HOOK = """--on-failure 'printf "%s: %s\\n" "$BIS_JOB" "$BIS_ERROR" >> told.txt'"""
BROKEN = CLAY.replace('"clay"', '"broken"', 1).replace("height", "absent")
OUTCOMES = "select outcome from report.run order by run"


def told():
    return Path("told.txt").read_text().splitlines() if Path("told.txt").exists() else []


def problems(ws):
    listed = ws.csv("status --check")
    assert (ws.attempt("status --check").exit_code, ws.attempt("status").exit_code) == (int(len(listed) > 0), 0)
    return list(zip(listed.job, listed.problem, strict=True))


def queue(ws, *jobs):
    for job in jobs:
        ws.write("job.toml", job)
        ws("run job.toml --queue")


@contextmanager
def busy_worker(ws):
    """A worker that is held in the middle of the job `clay`."""
    queue(ws, CLAY)
    with held(ws, "metric", "worker --beat 0.1") as (process,):
        yield process


@pytest.mark.exhaustive
def test_once_takes_up_the_job_of_a_killed_worker_and_tells(field):
    with busy_worker(field) as first:
        first.kill()
        assert ended(first)[0] == -signal.SIGKILL
    field.until("select outcome = 'failed' from report.run")
    assert problems(field) == [("clay", "died"), ("clay", "stuck")]
    assert "taken over" in field(f"worker --once --beat 3600 {HOOK}")
    assert field.rows(OUTCOMES) == [("failed",), ("succeeded",)]
    assert [(line[:5], "was killed" in line) for line in told()] == [("clay:", True)]
    assert (problems(field), len(field.csv("job queue"))) == ([], 0)


@pytest.mark.parametrize("sent", [signal.SIGSTOP, signal.SIGTERM])
def test_a_live_worker_keeps_its_job_although_its_heartbeat_has_stopped(field, sent):
    with busy_worker(field) as first:
        first.send_signal(sent)
        field.rows("update bis_queue.procrastinate_workers set last_heartbeat = now() - interval '1 day'")
        code, said = ended(field.process(f"worker --once --beat 0.1 {HOOK}"))
        assert (code, "taken over" in said, problems(field)) == (0, False, [])
        assert field.rows("select status::text, attempts from bis_queue.procrastinate_jobs") == [("doing", 0)]
        first.send_signal(signal.SIGCONT)
        first.terminate()
    assert (ended(first)[0], field.rows(OUTCOMES), told()) == (0, [("succeeded",)], [])


def test_an_idle_worker_counts_as_alive_and_clears_away_an_old_sign_on(field):
    field.rows("""
        set search_path = bis_queue;
        insert into procrastinate_jobs (queue_name, task_name, scheduled_at)
        values ('gone', 'sign on', '2000-01-01')""")
    assert len(field.csv("job queue")) == 0
    with field.process("worker --beat 3600") as process, Database(field.url) as database:
        try:
            field.until("""
                select exists (select from bis_queue.procrastinate_workers)
                   and not exists (select from bis_queue.procrastinate_jobs)""")
            assert liveness.live_workers(database) == {field.value("select id from bis_queue.procrastinate_workers")}
            queue(field, CLAY)
            field.until("select state = 'current' from report.job")
        finally:
            process.terminate()
        assert ended(process)[0] == 0


def test_a_job_that_has_killed_every_worker_is_given_up(field):
    with busy_worker(field) as first:
        field.rows("update bis_queue.procrastinate_jobs set attempts = 6")
        first.kill()
        ended(first)
    field.until("select outcome = 'failed' from report.run")
    assert field.attempt(f"worker --once {HOOK}").exit_code == 1
    assert (["given up" in line for line in told()], problems(field)) == ([True], [("clay", "died")])


@pytest.mark.exhaustive
def test_regenerate_tells_of_a_run_that_was_killed_the_night_before(field):
    field.run(CLAY)
    field.load(MORE, "--survey t")
    assert problems(field) == []
    with held(field, "metric", "regenerate") as (process,):
        process.kill()
        ended(process)
    field.until("select state = 'failed' from report.job")
    for _ in range(2):
        field(f"regenerate {HOOK}")
    assert ["was killed" in line for line in told()] == [True]


@pytest.mark.parametrize("command", ["regenerate", "worker --once"])
def test_a_failure_is_told_and_the_work_goes_on_although_the_command_fails(field, command, monkeypatch):
    queue(field, BROKEN, CLAY)
    monkeypatch.setenv("BIS_ON_FAILURE", "cat >> told.txt; echo no mail server >&2; exit 3")
    done = field.attempt(command)
    assert (done.exit_code, field.state("clay"), problems(field)) == (1, "current", [("broken", "failed")])
    assert told() == ["The job broken failed. " + field.value("select why from report.job where name = 'broken'")]
    assert "no mail server" in done.stderr
    assert "ended with status 3" in done.stderr


def test_a_queued_job_that_was_removed_is_a_failure(field):
    queue(field, CLAY)
    field("job remove clay")
    assert field.attempt(f"worker --once {HOOK}").exit_code == 1
    assert ["There is no job 'clay'" in line for line in told()] == [True]
    assert field.attempt(f"regenerate --queue {HOOK}").exit_code == 2


def test_an_error_stays_text_and_a_command_that_hangs_is_stopped(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    said, error = [], "'; touch made; $(touch made) `touch made` \"é\0" + "x" * 300_000
    alerts.alert('printf %s "$BIS_ERROR" > short; cat > whole', said.append, "clay", error)
    assert Path("short").read_text() == error.replace("\0", " ")[:4000]
    assert (Path("whole").read_text().count("x"), Path("made").exists(), said) == (300_000, False, [])
    monkeypatch.setattr(alerts, "MOST_SECONDS", 0.5)
    alerts.alert("sleep 600 & wait", said.append, "clay", error)
    assert ["was stopped after 0.5 seconds" in line for line in said] == [True]


@pytest.mark.exhaustive
def test_schedules_and_a_queue_without_a_worker_are_noticed(field):
    field.write("job.toml", CLAY + 'schedule = "0 3 * * *"')
    field("job add job.toml")
    assert problems(field) == [("clay", "overdue")]
    field("worker --once")
    field("regenerate --queue")
    assert field("status --check") == "No job needs attention.\n"
    field.rows("set search_path = bis_queue; update procrastinate_jobs set scheduled_at = now() - interval '2 hours'")
    field.rows("update bis.job set due_at = now() - interval '2 hours'")
    assert problems(field) == [("clay", "overdue"), ("clay", "stuck")]
    field("worker --once")
    assert (problems(field), field.state("clay")) == ([], "current")


def test_the_lines_of_the_example_crontab(field, tmp_path):
    field.write("mail", '#!/bin/sh\necho "$2"; cat')
    Path("mail").chmod(0o755)
    environment = os.environ | {"BIS_DATABASE_URL": field.url, "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    text = (ROOT / "jobs/scheduling/crontab").read_text().replace("/srv/soil", ".")
    night, morning = re.findall(r"^0 . \* \* \* (.*)", text.replace("/opt/bis/bin/", f"{sys.executable} -m "), re.M)

    def printed(line):
        return subprocess.run(f"exec 2>&1; {line}", shell=True, env=environment, capture_output=True, text=True).stdout

    assert printed(morning) == ""
    queue(field, BROKEN)
    assert "bis: broken failed\nThe job broken failed." in printed(night)
    assert re.search("broken +failed", printed(morning))


def test_a_reader_can_monitor(logins):
    assert problems(logins["reader"]) == []
