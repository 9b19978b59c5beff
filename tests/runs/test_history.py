import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
from pytest import approx
from support.simulated_field import CLAY

SECOND = CLAY.replace('"clay"\nmethod', '"second"\nmethod').replace('"height"', '"clay/mean"') + 'surveys = ["s"]\n'
NEW = "id,x,y,clay,silt\nnew,200255,499795,40,5\n"


def test_an_edit_in_sql_is_one_revision_and_can_be_undone(field):
    before = field.rows("select site, value, geom from report.observation order by 1")
    field.rows("update bis.observation set value = value; update bis.site set name = 'x' where false")
    assert field.value("select max(revision) from report.revision") == 3
    field.rows(
        """set local bis.summary = 'Checked the notebook';
           update bis.observation set value = 11 where id = 1; update bis.observation set value = 12 where id = 1;
           delete from bis.observation where id = 2; delete from bis.site where name = 'p1';
           update bis.site set geom = ST_Translate(geom, 5, 0) where name = 'p2';
           insert into bis.site (survey_id, name, geom, revision) select survey_id, 'drawn', geom, null
               from bis.site limit 1"""
    )
    assert field.rows("select revision, summary from report.revision where revision > 3") == [
        (4, "Checked the notebook")
    ]
    assert field.rows("select site, value, geom from report.observation_as_of(3) order by 1") == before
    assert list(field.csv("log --site p0").query("revision == 4").detail) == [f"{before[0][1]:g} %", "12 %"]
    field("undo 4")
    assert field.rows("select site, value, geom from report.observation order by 1") == before
    assert "undone already" in field.refusal("undo 4")
    field("undo 5")
    assert field.value("select value from report.observation where site = 'p0'") == 12
    assert "no revision 99" in field.refusal("sql 'select * from report.observation_as_of(99)'")


def test_undo_names_the_later_revisions_that_depend_on_it(field):
    field.load(NEW, "--survey s --value clay=clay")
    field.load(NEW, "--survey s --value silt=silt")
    field.load(NEW.replace("40", "41"), "--survey s --value clay=clay --replace")
    field.load(NEW.replace("new", "apart"), "--survey s")
    message = field.refusal("undo 4")
    assert ("5 (" in message, "6 (" in message, "7 (" in message) == (True, True, False)
    for revision in (6, 5, 4, 3):
        field(f"undo {revision}")
    assert field.rows("select survey, site from report.site") == [("s", "apart")]


def test_undo_refuses_to_bring_back_what_was_loaded_again(field):
    field.rows("delete from bis.observation where id = 1")
    field.load(field.points.head(1).assign(clay=9), "--survey s")
    assert "5 (Loaded" in field.refusal("undo 4")


def test_undoing_a_rasters_load_brings_its_last_version_back(field):
    field.run(CLAY)
    field.load_raster("height", np.ones((40, 50)))
    assert field.value("select why from report.job") == "height went from version 1 to 2"
    field("undo 4")
    assert (field.raster("height").version, field.state("clay")) == ("height@1", "current")
    field("undo 2")
    assert field.value("select why from report.job") == "height no longer exists"
    field("reproduce clay")


@pytest.mark.parametrize(
    ("statement", "state"),
    [
        ('update bis.site set labels = \'{"use": "grass"}\'', "current"),
        ("update bis.observation set typed = 'x'", "current"),
        ("insert into bis.observation (site_id, property_id, value) values (1, bis.property_id('silt'), 5)", "current"),
        (
            "insert into bis.observation (site_id, property_id, value, top_cm, bottom_cm) values (1, "
            "bis.property_id('clay'), 5, 50, 60)",
            "current",
        ),
        ("update bis.observation set value = 1 where id = 60", "stale"),
        ("update bis.observation set sd = 1 where id = 60", "stale"),
        ("delete from bis.observation where id = 33", "stale"),
        ("update bis.site set geom = ST_Translate(geom, 1, 0) where id = 7", "stale"),
        ("update bis.survey set name = 'renamed' where name = 's'", "stale"),
        ("update bis.property set maximum = 90 where name = 'clay'", "stale"),
    ],
)
def test_only_a_change_to_what_a_job_reads_makes_it_stale(field, statement, state):
    field.rows("update bis.observation set top_cm = 0, bottom_cm = 30")
    field.run(CLAY + 'surveys = ["s"]\ndepth = [0, 30]')
    field.load("id,x,y,top,bottom,clay\nnew,200255,499795,0,30,40\n", "--survey other")
    field.rows(statement)
    assert field.state("clay") == state


@pytest.mark.exhaustive
def test_staleness_runs_through_chains_and_regeneration_follows_them(field):
    field.run(CLAY)
    field.run(SECOND)
    assert "Nothing changed" in field.run(SECOND + 'schedule = "0 3 * * *"\nselect = false')
    field.load(NEW, "--survey t")
    assert field.rows("select state, why from report.job order by name") == [
        ("stale", "the observations of clay changed (see revision 4)"),
        ("stale", "it depends on clay (stale)"),
    ]
    assert "second: stale" in field("regenerate --dry-run")
    said = field("regenerate")
    assert said.index("clay: made") < said.index("second: made")
    assert "2 current" in field("regenerate")
    assert "cycle" in field.refused_job(CLAY + 'covariates = ["second/mean"]')
    assert "second" in field.refusal("job remove clay")


@pytest.mark.exhaustive
def test_regeneration_goes_on_past_a_failure(field):
    field.run(CLAY + 'transform = "log"')
    field.run(SECOND)
    field.write("third.toml", CLAY.replace('"clay"\nmethod', '"third"\nmethod'))
    field("job add third.toml")
    assert field.state("third") == "never run"
    field.load(NEW.replace("40", "0"), "--survey t")
    done = field.attempt("regenerate")
    assert (done.exit_code, "second: skipped" in done.stderr) == (1, True)
    assert field.rows("select name, state, version from report.job order by 1") == [
        ("clay", "failed", 1),
        ("second", "stale", 1),
        ("third", "current", 1),
    ]
    field("undo 4")
    assert field.state("clay") == "current"


def test_a_refused_edit_of_a_job_keeps_the_job_as_it_was(field):
    field.run(CLAY)
    field.refused_job(CLAY + 'covariates = ["nothing"]')
    assert field.state("clay") == "current"
    field.write("again.toml", field.attempt("job show clay").stdout)
    assert "Nothing changed" in field("run again.toml")


def test_lineage_reaches_the_files_and_goes_both_ways(field):
    import hashlib

    digest = hashlib.sha256(Path("sheet.csv").read_bytes()).hexdigest()
    field.load(NEW, "--survey t")
    field.run(CLAY)
    field.run(SECOND)
    field.load(NEW.replace("new", "late"), "--survey u --value silt=silt")
    text = field("lineage second/mean")
    assert (
        f"sheet.csv, SHA-256 {digest}" in text,
        "61 rows" in text,
        "revision 5" in text.replace("method revision", ""),
    ) == (True, True, False)
    assert json.loads(field("lineage second/mean --format json"))["inputs"][0]["parameters"]["grid"] == "clay/mean"
    prov = json.loads(field("lineage second/mean --format prov"))
    assert {"prov:activity": "bis:revision/3", "prov:entity": f"bis:file/{digest}"} in prov["used"].values()
    named = {*prov["entity"], *prov["activity"], *prov["agent"]}
    assert all(
        end in named
        for kind in ("used", "wasGeneratedBy", "wasInfluencedBy")
        for link in prov[kind].values()
        for end in link.values()
    )
    for asked in ("--site new", "--revision 4"):
        users = {row["product"]: row["through"] for row in json.loads(field(f"lineage {asked} --format json"))}
        assert (users["clay/mean"], users["second/mean"]) == (None, "clay/mean@1")
    assert json.loads(field("lineage --site late --format json")) == []
    assert field.rows("select job, count(*) from report.values_used('second/mean') group by 1 order by 1") == [
        ("clay", 61),
        ("second", 60),
    ]


@pytest.mark.exhaustive
def test_diff_says_what_changed_and_how_far_the_map_moved(field):
    field.run(CLAY)
    field.load(NEW, "--survey t")
    field.run(CLAY.replace("100", "120"))
    difference = json.loads(field.attempt("diff clay/mean@1 clay/mean@2 --format json --export change.tif").stdout)
    moved = field.cells("clay/mean@2") - field.cells("clay/mean@1")
    assert difference["parameters"] == ["variogram.range: 100.0 -> 120.0"]
    assert difference["inputs"] == ["observations of clay: 1 added, 0 removed (revision 4)"]
    assert (difference["movement"]["mean"], difference["movement"]["largest"]) == approx(
        (moved.mean(), np.abs(moved).max())
    )
    with rasterio.open("change.tif") as file:
        assert file.read(1) == approx(moved, abs=1e-6)
    assert "largest" in field("diff clay/mean@1 clay/mean@2 --export change.png")
    assert "gained: 1" in field("diff clay/cross_validation@1 clay/cross_validation@2")


@pytest.mark.exhaustive
def test_a_checksum_covers_content_alone(workspace, monkeypatch):
    from support.simulated_field import fill_field

    first, second = workspace(), workspace()
    fill_field(first)
    second.load(first.points[::-1], "--survey s")
    second.load_raster("height", first.cells("height"))
    job = CLAY.partition("variogram")[0] + "neighbours = 8"
    first.run(job)
    monkeypatch.setenv("BIS_WORKERS", "1")
    second.run(job.replace('name = "clay"', 'name = "other"'))
    assert first.checksums("clay") == second.checksums("other")


def test_reproduce_stores_nothing_and_reports_a_difference(field, monkeypatch):
    from bis.methods.pipeline.distributions import Normal
    from bis.runs import reproduction

    field.run(CLAY)
    field.load(NEW, "--survey t")
    assert "are equal" in field("reproduce clay@1")
    monkeypatch.setattr(Normal, "mean", lambda distribution: distribution.normal.mean + 0.25)
    monkeypatch.setattr(reproduction, "software", lambda _: {"numpy": "99"})
    done = field.attempt("reproduce clay")
    assert (done.exit_code, field.value("select count(*) from bis.run")) == (1, 1)
    for words in ("clay/mean: the largest difference is 0.25", "clay/p50: equal", "-> 99"):
        assert words in done.stdout


@pytest.mark.exhaustive
def test_prune_drops_only_cells_that_nothing_needs(field):
    field.run(CLAY)
    field.run(SECOND)
    field.run(CLAY.replace("100", "120"))
    assert "clay/p50@1" in field("prune --dry-run")
    assert field.value("select count(*) from report.product where is_pruned") == 0
    field("prune")
    pruned = {row[0] for row in field.rows("select name || '@' || version from report.product where is_pruned")}
    layers = ("p05", "p50", "p95", "prediction", "variance", "extrapolated", "applicable")
    assert pruned == {f"clay/{name}@1" for name in layers}
    assert "pruned" in field.refusal("export clay/p50@1 old.tif")
    field("reproduce clay@1")
    field("reproduce second")


def test_prune_keeps_as_many_versions_as_a_job_asks_for(field):
    for reach in (100, 110, 120):
        field.run(CLAY.replace("100", str(reach)) + "keep = 2\nevaluate = false")
    field("prune")
    whole = "select version from report.product where name = 'clay/mean' and not is_pruned order by 1"
    assert field.rows(whole) == [(2,), (3,)]
