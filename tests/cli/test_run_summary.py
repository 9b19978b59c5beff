"""How `bis run` ends: a few lines for a person, or all the metrics with --format."""

import json
import shlex
from dataclasses import replace

import numpy as np
import pytest
from support.simulated_field import CLAY

from bis.runs import runner

PLAN = """
name = "plan"
method = "sample"
strata = "zones"
algorithm = "stratified"
count = 12
seed = 1
"""
ESTIMATE = """
name = "mean"
method = "estimate"
survey = "b"
property = "organic_matter"
"""


def follow_the_advice(ws, said):
    """Type each command that a run suggested, and return the files that they wrote."""
    before = set(ws.folder.iterdir())
    for line in said.partition("Next:\n")[2].splitlines():
        program, *words = shlex.split(line, comments=True)
        assert program == "bis"
        ws(shlex.join(words))
    return {path.name for path in set(ws.folder.iterdir()) - before if path.stat().st_size}


def test_a_run_says_what_it_made_then_its_summary_then_what_to_do_next(field, monkeypatch):
    sentences, run_method = ["It used 60 points.", "It was off by 2% on average."], runner.run_method
    monkeypatch.setattr(runner, "run_method", lambda *given: replace(run_method(*given), summary=sentences))
    field.write("job.toml", CLAY)
    said = field.attempt("run job.toml").stdout
    made, *rest = said.splitlines()
    assert made.startswith("Made clay@1: ")
    assert set(made.removeprefix("Made clay@1: ").removesuffix(".").split(", ")) == set(field.checksums("clay"))
    assert rest[:3] == [*sentences, "Next:"]
    assert "report.metric" in said
    assert "msdr" not in said and "cv.msdr" in field.metrics("clay")


@pytest.mark.exhaustive
def test_the_advice_for_a_map_works_whatever_the_job_file_is_called(field):
    field.write("my job #1.toml", CLAY)
    said = field("run 'my job #1.toml'")
    assert follow_the_advice(field, said) == {"clay_mean.tif", "clay_mean.png", "clay.html"}


def test_the_advice_for_a_sampling_plan_exports_its_points(field):
    field.load_raster("zones", np.repeat([[1, 2]], 10, axis=0).repeat(10, axis=1).astype("int16"), "--categorical")
    assert follow_the_advice(field, field.run(PLAN)) == {"plan_points.gpkg", "plan_points.png", "plan.html"}


def test_the_advice_for_a_table_exports_it_for_a_spreadsheet(voorst):
    assert follow_the_advice(voorst, voorst.run(ESTIMATE)) == {"mean_table.csv", "mean.html"}


def test_format_prints_all_the_metrics_also_when_nothing_changed(field):
    field.write("job.toml", CLAY)
    first = json.loads(field.attempt("run job.toml --format json").stdout)
    stored = field.metrics("clay")
    assert "cv.rmse" in stored
    assert {row["name"]: row["value"] for row in first} == stored

    again = field.csv("run job.toml")
    assert list(again.columns) == ["name", "value"]
    assert dict(again.dropna().to_numpy()) == pytest.approx({k: v for k, v in stored.items() if v is not None})

    header, _, *rows = field.attempt("run job.toml --format table").stdout.splitlines()
    assert header.split() == ["name", "value"]
    assert {row.split()[0] for row in rows} == set(stored)
    assert field("run job.toml") == "Nothing changed: clay@1 is still up to date.\n"


def test_a_queued_job_has_no_metrics_to_print(field):
    field.write("job.toml", CLAY)
    done = field.attempt("run job.toml --queue --format csv")
    assert done.exit_code == 2 and "--queue" in done.stderr
    assert field.value("select count(*) from report.job") == 0
