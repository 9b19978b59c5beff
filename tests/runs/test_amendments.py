"""Amendments of methods reach stored results, "why stale" names the right revisions, and units keep their meaning."""

from pathlib import Path

import pytest
import shapely
from pytest import approx
from support.simulated_field import CLAY

import bis
from bis.errors import BisError
from bis.methods import method_names
from bis.methods.amendments import AMENDMENTS, edition_of
from bis.runs import definitions, runner
from bis.store.database import Database
from bis.store.jobs.amendment_records import Amendment
from bis.store.jobs.inputs import Inputs

SLOPES = 'name = "slopes"\nmethod = "terrain"\ndem = "height"\n'
REASON = "The weights were wrong."


def amend(patch, method="kriging"):
    """Pretend that a later release, which has amended a method, is installed."""
    patch.setitem(AMENDMENTS, method, [*AMENDMENTS.get(method, []), Amendment(REASON)])


def why(ws, job="clay"):
    return ws.value("select why from report.job where name = %s", [job])


def last(ws):
    return ws.value("select max(revision) from report.revision")


def test_amendments_name_methods_and_are_sentences():
    assert set(AMENDMENTS) <= set(method_names())
    assert all(amendment.reason.endswith(".") for of_method in AMENDMENTS.values() for amendment in of_method)


@pytest.mark.exhaustive
def test_an_amendment_of_one_key_leaves_the_jobs_without_it_current(field, monkeypatch):
    field.run(CLAY)
    field.run(CLAY.replace('"clay"\nmethod', '"asked"\nmethod') + "above = [25]")
    monkeypatch.setitem(AMENDMENTS, "kriging", [*AMENDMENTS["kriging"], Amendment(REASON, "above")])
    field("upgrade")
    assert (field.state("clay"), field.state("asked")) == ("current", "stale")


@pytest.mark.exhaustive
def test_an_amendment_makes_jobs_and_their_dependants_stale_until_they_run(field, monkeypatch):
    field.run(SLOPES)
    field.run(CLAY + 'covariates = ["slopes/slope"]')
    field.run(CLAY.replace('"clay"\nmethod', '"apart"\nmethod'))
    before, was = field.checksums("slopes"), edition_of("terrain")
    amend(monkeypatch, "terrain")
    assert "bis upgrade" in field.refusal("status")
    said = field("upgrade")
    assert ("slopes: the method" in said, "clay: it depends on" in said, "apart" in said) == (True, True, False)
    assert REASON[:-1] in why(field, "slopes")
    assert [field.state(job) for job in ("slopes", "clay", "apart")] == ["stale", "stale", "current"]
    assert "out of date" in field.run(CLAY + 'covariates = ["slopes/slope"]')
    assert REASON in field("reproduce slopes")
    field("report slopes old.html")
    assert REASON in Path("old.html").read_text()
    assert "Made slopes@2" in field.run(SLOPES)
    assert field.checksums("slopes") == before
    assert field.rows("select distinct state from report.job") == [("current",)]
    assert field.rows("select method_revision from report.run where job = 'slopes' order by run") == [
        (was,),
        (was + 1,),
    ]
    assert f"method edition {was}," in field("lineage slopes/slope@1")
    assert REASON in field("diff slopes/slope@1 slopes/slope@2")
    assert "stale" not in field("upgrade")


@pytest.mark.exhaustive
def test_an_older_client_is_refused_and_an_old_backup_is_stale(field, workspace, monkeypatch):
    field.run(CLAY)
    field("backup old.dump")
    with bis.connect(field.url) as older:
        with monkeypatch.context() as patch:
            amend(patch)
            field("upgrade")
            field("backup new.dump")
            restored = workspace()
            assert REASON[:-1] in restored("restore old.dump")
            assert "clay: made: version 2" in restored("regenerate")
            assert restored.state("clay") == "current"
        for attempt in (older.regenerate, lambda: older.run("job.toml"), lambda: bis.connect(field.url)):
            with pytest.raises(BisError, match="Install a newer bis"):
                attempt()
    assert "Install a newer bis" in field.refusal("upgrade")
    assert "Install a newer bis" in workspace().refusal("restore new.dump")
    assert field.state("clay") == "stale"


def test_reproduce_shows_what_an_amendment_changed(field, monkeypatch):
    field.run(CLAY)
    amend(monkeypatch)
    field("upgrade")
    run_method = runner.run_method

    def amended(*arguments):
        result = run_method(*arguments)
        table = result.tables.pop("cross_validation")
        result.tables["scores"] = table
        result.metrics |= {"cv.rmse": 99, "cv.extra": 7}
        del result.metrics["cv.mae"]
        return result

    monkeypatch.setattr(runner, "run_method", amended)
    done = field.attempt("reproduce clay")
    assert done.exit_code == 1
    expected = ["method has changed", REASON, "cross_validation: it is no longer made", "product clay/scores"]
    for text in [*expected, "-> 99", "metric cv.extra: 7", "-> no longer reported", "clay/mean: equal"]:
        assert text in done.output


@pytest.mark.exhaustive
def test_a_job_whose_keys_are_refused_shows_and_fails_alone(field, monkeypatch):
    field.run(CLAY + "cv_block = 100")
    field.run(CLAY.replace('"clay"\nmethod', '"other"\nmethod'))
    amend(monkeypatch)
    field("upgrade")
    parse_job = definitions.parse_job

    def stricter(keys):
        if "cv_block" in keys:  # even its default, which is stored with every run
            raise BisError("cv_block has no effect.")
        return parse_job(keys)

    for module in ("definitions", "reproduction"):
        monkeypatch.setattr(f"bis.runs.{module}.parse_job", stricter)
    done = field.attempt("regenerate")
    assert (done.exit_code, "other: made" in done.output, "bis job show clay" in done.output) == (1, True, True)
    assert (field.state("clay"), "cv_block has no effect" in why(field)) == ("failed", True)
    assert "bis job show clay" in field.refusal("reproduce clay")
    field("reproduce other@1")
    assert all("clay" in field(command) for command in ("status", "lineage clay/mean", "report clay clay.html"))
    field.run(CLAY)
    assert field.state("clay") == "current"


@pytest.mark.exhaustive
def test_why_stale_names_only_the_revisions_that_changed_what_was_read(field):
    field.rows("update bis.observation set top_cm = 0, bottom_cm = 30, observed_on = '2020-01-01'")
    field.run(CLAY + 'surveys = ["s"]\ndepth = [0, 30]\nyears = [2020, 2020]')

    def edit(statement):
        field.rows(statement)
        return last(field)

    add = "insert into bis.observation (site_id, property_id, value, top_cm, bottom_cm, observed_on) values "
    edit(add + "(1, bis.property_id('clay'), 5, 50, 60, '2020-01-01')")
    edit(add + "(1, bis.property_id('clay'), 5, 0, 30, '2010-01-01')")
    edit("""update bis.site set labels = '{"use": "grass"}'""")
    edit("update bis.observation set value = value * 2 where id = 1")
    edit("update bis.observation set value = value / 2 where id = 1")
    undone = edit("update bis.observation set sd = 1 where id = 1")
    moved = edit("update bis.site set geom = ST_Translate(geom, 1, 0) where id = 1")
    undo = field(f"undo {undone}").split()[1]
    field.load("id,x,y,top,bottom,clay\nnew,200255,499795,0,30,40\n", "--survey other")
    removed = edit("delete from bis.observation where id = 2")
    assert why(field) == f"the observations of clay changed (see revision {moved}, {removed})"
    field(f"undo {undo}")
    assert why(field).endswith(f"(see revision {undone}, {moved}, {removed})")
    field("regenerate")
    edits = [edit(f"update bis.observation set value = 9 where id = {row_id}") for row_id in range(3, 48)]
    assert why(field).endswith(f"(see revision {str(edits[-5:])[1:-1]} and earlier ones)")


def test_why_stale_passes_over_another_surveys_design(voorst):
    voorst.run('name = "mean"\nmethod = "estimate"\nsurvey = "b"\nproperty = "organic_matter"')
    voorst.load("stratum,area_ha\nall,10\n", "--survey other", "strata")
    voorst.rows("update bis.stratum set area_ha = area_ha + 1 where name <> 'all'")
    changed = last(voorst)
    voorst.rows("""update bis.site set labels = '{"use": "grass"}'""")
    assert why(voorst, "mean") == f"the design of b changed (see revision {changed})"


@pytest.mark.parametrize(
    ("content", "options", "kind"),
    [("x,y,lead\n200000,500000,1022\n", "--survey s", "points"), ("code,property,value\nA,lead,5-9\n", "", "codes")],
)
def test_an_undo_never_brings_values_back_in_another_unit(ws, content, options, kind):
    ws("property add lead --unit mg/kg")
    ws.load(content, options, kind)
    ws("undo 3")
    ws("property add lead --unit g/kg --replace")
    ws("property add lead --unit g/kg --min 0 --replace")
    assert "Undo revision 5 first" in ws.refusal("undo 4")
    for revision in (6, 5, 4):
        ws(f"undo {revision}")
    assert ws.value("select unit from report.property where name = 'lead'") == "mg/kg"
    ws.refusal("undo 8")


def test_a_change_of_unit_converts_bounds_and_polygon_values_and_warns_of_old_values(ws):
    ws("property add lead --unit mg/kg --min 0 --max 5000")
    ws.load("x,y,lead\n200000,500000,1022\n", "--survey s")
    ws("undo 3")
    ws.load_map("zones", [shapely.box(200_000, 500_000, 200_100, 500_100)], "--value lead=pb", pb=[1022.0])
    assert "--max" in ws.refusal("property add lead --unit cm --replace")
    ws("property add lead --unit g/kg --replace")
    assert ws.rows("select minimum, maximum from report.property where name = 'lead'") == [(0, 5)]
    assert "are in mg/kg" in ws("sql \"select value from report.site_value('lead', as_of => 3)\"")
    assert ws.rows("select value, unit from report.observation_as_of(3)") == [(1022, "mg/kg")]
    with Database(ws.url) as database:
        values = [Inputs(database, revision, "job").table("zones", "map").frame.lead[0] for revision in (5, 6)]
        assert values == approx([1022, 1.022])
        ws("property add lead --unit cm --max 9 --replace")
        with pytest.raises(BisError, match="Load it again"):
            Inputs(database, 7, "job").table("zones", "map")
