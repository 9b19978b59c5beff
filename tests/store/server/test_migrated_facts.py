"""A run's notes and a product's subject are stored as data, also for what earlier releases stored."""

import subprocess

import pytest
from psycopg.types.json import Jsonb
from support.simulated_field import CLAY

from bis.errors import BisError
from bis.messages import COMMAND_LINE, AddOption, Command, Note, Severity
from bis.runs import runner
from bis.soil.subjects import Subject
from bis.store.database import Database
from bis.store.jobs import job_records, run_records
from bis.store.jobs.idle_keys import without_idle_keys
from bis.store.jobs.inputs import Inputs
from bis.store.page_queries import job_lists
from bis.store.postgres.installations import client_programs
from bis.store.products import product_versions

SUBJECT = """
    select property, statistic, top_cm, bottom_cm, first_year, last_year
    from report.product
    where name = %s and version = 1"""


@pytest.mark.exhaustive
def test_a_run_keeps_its_notes_and_its_refusal_as_data(field, monkeypatch):
    warning = Note.warning("the model is old.", AddOption("refit", True) + ".")
    run_method = runner.run_method

    def with_a_warning(*arguments):
        result = run_method(*arguments)
        result.notes.append(warning)
        result.summary.append("See " + Command("status") + ".")
        return result

    def refused(*arguments):
        raise BisError("It is too deep.", AddOption("depth_unit", "mm") + ".")

    monkeypatch.setattr(runner, "run_method", with_a_warning)
    field.run(CLAY)
    field.load("id,x,y,clay\nnew,200255,499795,40\n", "--survey t")
    monkeypatch.setattr(runner, "run_method", refused)
    field.refusal("regenerate")
    (log, summary, _), (_, _, error) = field.rows("select log, summary, error from report.run order by run")
    assert "Warning: the model is old. Add --refit." in log
    assert (summary[-1], error) == ("See `bis status`.", "It is too deep. Add --depth-unit mm.")
    with Database(field.url) as database:
        run = run_records.find_run(database, "clay")
        assert warning.as_record() in [note.as_record() for note in run.notes]
        assert run.summary[-1].said(COMMAND_LINE) == "See `bis status`."
        (job,) = job_lists.job_summaries(database)
        assert [note.as_record() for note in job["notes"]] == [note.as_record() for note in run.notes]
        for refusal in (
            job["why"],
            job_records.job_state(database, "clay").why,
            run_records.run_by_id(database, run.run + 1).refusal,
            job_lists.recent_runs(database, "clay", None)[0]["error"],
        ):
            assert (refusal.severity, refusal.remedy.options) == (Severity.REFUSAL, ["depth_unit"])


def test_the_years_read_are_those_of_the_values_and_of_the_products(field):
    field.rows("update bis.observation set observed_on = make_date(2001 + id::integer % 3, 6, 1) where id > 1")
    field.rows("update bis.product_version set first_year = 1990, last_year = 1995")
    with Database(field.url) as database:
        inputs = Inputs(database, field.value("select max(id) from bis.revision"), "job")
        assert inputs.years_read() is None
        inputs.values({"property": "clay"})
        assert inputs.years_read() == (2001, 2003)
        inputs.grid("height")
        assert inputs.years_read() == (1990, 2003)


@pytest.mark.parametrize("release", ["33feffc", "dca4e11"])
@pytest.mark.exhaustive
def test_an_upgrade_gives_stored_runs_their_notes_and_stored_products_their_subjects(workspace, shared, release):
    ws = workspace(None)
    dump = shared / "released" / release / "database.dump"
    restore = client_programs(15)[0][1] / "pg_restore"
    subprocess.run([restore, "--no-owner", "--no-acl", "--dbname", ws.url, dump], check=True)
    # What the recorded databases lack: warnings, a failed run, years, one of several depth ranges, and texture.
    log = ["Warning: few points.", "0 to 5 cm: Warning: a gap.", "Plain."]
    in_start = "job_id = (select id from bis.job where name = 'start')"
    ws.rows("alter table bis.run disable trigger user")
    ws.rows(f"update bis.run set log = %s, error = 'Too few.' where {in_start}", [log])
    keys = Jsonb({"years": [1998, 2003], "depth": [0, 30]})
    ws.rows(f"update bis.run set parameters = parameters || %s where {in_start}", [keys])
    ws.rows("alter table bis.run enable trigger user")
    settled = Jsonb({"settled": {"depth": [0, 5], "suffix": "_0_5"}})
    rename = "update bis.product_version set name = name || '_0_5', details = details || %s where name = 'start/p05'"
    ws.rows(rename, [settled])
    ws.rows("update bis.product_version set name = name || '_0_5' where name = 'start/cross_validation'")
    ws.rows("""
        alter table bis.run disable trigger user;
        update bis.run set parameters = '{"method": "texture"}' where parameters->>'method' = 'soil_groups';
        alter table bis.run enable trigger user;
        update bis.product_version set name = 'groups/silt' where name = 'groups/p_class_1';
        update bis.product_version set name = 'groups/silt_p95' where name = 'groups/p_class_2';
        update bis.product_version set name = 'groups/clay_above_9' where name = 'groups/p_class_3'""")
    idle = '{"select": true, "covariates": [["a", "b"]]}'  # the group implies the selection
    for table, column in (("job", "definition"), ("run", "definition"), ("run", "parameters")):
        ws.rows(f"""
            alter table bis.{table} disable trigger user;
            update bis.{table} set {column} = {column} || '{idle}' where definition ? 'year';
            alter table bis.{table} enable trigger user""")
    checksums = ws.rows("select id, checksum from bis.product_version order by id")

    ws("upgrade --no-backup")

    assert ws.rows("select id, checksum from bis.product_version order by id") == checksums
    expected = {
        "elevation": (None, None, None, None, None, None),
        "today/points": ("peat_thickness", None, None, None, 2024, 2024),
        "peat/mean": ("peat_thickness", "mean", None, None, None, None),
        "start/variance": ("peat_start_depth", "variance", 0, 30, 1998, 2003),
        "start/p05_0_5": ("peat_start_depth", "p05", 0, 5, 1998, 2003),
        "start/cross_validation_0_5": ("peat_start_depth", "cross_validation", 0, 5, 1998, 2003),
        "peat/presence_variogram": ("peat_thickness", "variogram", None, None, None, None),
        "groups/class": ("texture", "class", None, None, None, None),
        "groups/silt": ("silt", "mean", None, None, None, None),
        "groups/silt_p95": ("silt", "p95", None, None, None, None),
        "groups/clay_above_9": ("clay", "probability_above", None, None, None, None),
    }
    if release == "dca4e11":
        expected["deep/above_40"] = ("peat_thickness", "probability_above", None, None, None, None)
        expected["tonnes/p95"] = (None, "p95", None, None, None, None)
    assert {name: ws.rows(SUBJECT, [name])[0] for name in expected} == expected
    assert ws.value("select count(*) from layer.today_points") > 0
    assert ws.value("select log from report.run where job = 'start'") == log
    has_key, why = ws.rows("select definition ? 'select', why from report.job where name = 'today'")[0]
    assert (has_key, "parameters changed" in (why or "")) == (False, False)
    assert ws.value("select parameters ? 'select' from report.run where job = 'today'")
    with Database(ws.url) as database:
        assert "select" not in run_records.find_run(database, "today").parameters
        subject = product_versions.find(database, "start/p05_0_5").content.subject
        assert subject == Subject("peat_start_depth", "p05", (0, 5), (1998, 2003))
        run = run_records.find_run(database, "start")
    assert [(note.is_warning, note.cause.said(COMMAND_LINE)) for note in run.notes] == [
        (True, "few points."),
        (True, "0 to 5 cm: a gap."),
        (False, "Plain."),
    ]
    assert (run.refusal.severity, run.refusal) == (Severity.REFUSAL, "Too few.")


@pytest.mark.parametrize(
    ("kept", "idle"),
    [
        ({"method": "calculate"}, {"transform": "none", "depths": None, "evaluate": True}),
        ({"method": "kriging", "seed": 1, "transform": "log", "select": True, "covariates": ["a"]}, {}),
        ({"method": "kriging", "covariates": [["a", "b"]]}, {"select": True}),
        ({"method": "two_step", "covariates": ["a"], "signs": {"a": "+"}}, {"select": True}),
        ({"method": "two_step", "select": True, "signs": {"a": "+"}, "presence": {"covariates": ["b"]}}, {}),
        ({"method": "kriging", "variogram": {"angle": 0}}, {"variogram": {"angle": 0, "anisotropic": True}}),
        ({"method": "sample_size", "variogram": {"range": 9}}, {"variogram": {"range": 9, "lags": 5}}),
        ({"method": "sample", "algorithm": "regular_grid", "seed": 1}, {}),
        ({"method": "sample", "algorithm": "stratified", "seed": 1}, {}),
        ({"method": "compare"}, {"refit": False}),
        ({"method": "area_to_point"}, {"non_negative": None}),
        ({"method": "area_to_point", "non_negative": True}, {}),
        ({"method": "stock"}, {"stones_by": "volume"}),
        ({"method": "stock", "stones": "gravel", "stones_by": "volume"}, {}),
    ],
)
def test_only_the_keys_that_had_no_effect_are_dropped(kept, idle):
    assert without_idle_keys(kept | idle) == kept
