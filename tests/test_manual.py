"""The manual's commands and queries, each page on its own copy of the demo's database."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, Workspace
from pytest import approx

from benchmarks.calibration.carbon import spectra_of
from bis.cli.main import cli
from bis.methods import method_module, method_names
from bis.store.postgres.private_server import PrivateServer
from scripts import reference

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual") / "demo"
    done = subprocess.run([sys.executable, "-m", "bis", "demo", "--folder", folder], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    server = PrivateServer(folder / ".bis")
    server.start()
    yield folder, server, done.stdout
    server.stop("immediate")


@pytest.fixture
def copy(demo, tmp_path, monkeypatch):
    folder, server, _ = demo
    shutil.copytree(folder, tmp_path, ignore=shutil.ignore_patterns(".bis"), dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BIS_DATABASE_URL", server.url("copy"))
    administrator = Workspace(tmp_path, server.url("postgres"))
    administrator.rows("create database copy template bis strategy file_copy")
    yield Workspace(tmp_path, server.url("copy"))
    administrator.rows("drop database copy with (force)")


def cores(ws):
    return ws.table("coring/points").query("not is_spare")


def readings(ws):
    rows = cores(ws).merge(pd.DataFrame({"top": np.arange(2.5, 30, 5)}), how="cross")
    return rows[["site", "top"]].assign(organic_carbon=20 + 2 * ws.at("sensors/elevation", rows) - rows.top / 3)


def track(_):
    y, x = (coordinates.ravel() for coordinates in np.mgrid[0:400:20, 0:500:5])
    noise = np.random.default_rng(0).normal(0, 0.05, (2, len(x)))
    rows = {"conductivity": 30 + np.sin(y / 60) + noise[0], "elevation": 5 + np.sin(x / 90 + y / 200) + noise[1]}
    return pd.DataFrame({"x": 200_000.5 + x, "y": 500_000.5 + y} | rows)


# The simulated files that a reader of the manual would bring back from the field.
FIELDWORK = {
    "walked.csv": lambda ws: (
        ws.table("round1/points")
        .query("not is_spare")
        .assign(peat_thickness=lambda rows: ws.at("peat/mean", rows))[["site", "peat_thickness"]]
    ),
    "track.csv": track,
    "densities.csv": lambda ws: cores(ws)[["site"]].assign(top=0, bottom=30, bulk_density=1.3),
    "spectra.csv": lambda ws: readings(ws)[["site", "top"]].join(
        spectra_of(readings(ws).organic_carbon.to_numpy(), np.random.default_rng(0))
    ),
    "lab.csv": lambda ws: (
        readings(ws).assign(bottom=lambda rows: rows.top).iloc[ws.table("to_lab/samples")["sample"].astype(int) - 2]
    ),
}

# The revision that a page means to undo. Its number moves whenever the demo gains a step.
UNDONE = {"correcting": "Deleted the survey home_farm", "provenance": "Loaded more.csv into new"}


def follow(ws, page):
    """Do what a page says, and give its queries' answers."""
    answers = []
    for language, text in blocks(page):
        if language in ("toml", "csv"):
            title, content = text.split("\n", 1)
            ws.write(title.removeprefix("# "), content)
        elif language == "sql":
            answers.append(ws.sql(text))
            assert len(answers[-1]), text
        elif language == "python":
            exec(text, {})
        elif language == "sh":
            for line in text.splitlines():
                program, *words = shlex.split(line, comments=True)
                assert program == "bis"
                for name in FIELDWORK.keys() & words:
                    ws.write(name, FIELDWORK[name](ws))
                print(f"$ {line}\n{ws(shlex.join(words))}")
    if folder := os.environ.get("BIS_SCREENSHOTS"):
        for picture in ws.folder.glob("*.png"):
            shutil.copy(picture, folder)
    return answers


@pytest.mark.exhaustive
def test_the_demo_says_that_it_is_simulated_and_maps_its_landscape(demo, copy):
    folder, _, said = demo
    assert "$ bis run 2_thickness.toml" in said
    assert all("simulated" in path.name for path in folder.iterdir() if path.suffix in (".csv", ".tif", ".png"))
    assert "Simulated new augerings" in (folder / "simulated_report.html").read_text()
    truth = float(re.search(r"true mean thickness is ([\d.]+)", said)[1])
    assert copy.cells("peat/mean").mean() == approx(truth, rel=0.1)


@pytest.mark.parametrize(
    "name",
    [
        *("loading", "maps", "correcting", "peat", "sampling", "estimates", "farm", "disaggregation", "provenance"),
        *("interfaces", "operating", "backups", "checking", "developing", "decisions", "calculating"),
        *("describing", "exchange", "page"),
    ],
)
@pytest.mark.exhaustive
def test_a_page_can_be_followed_in_the_demo(copy, name):
    page = ROOT / f"docs/{name}.md"
    follow(copy, page)
    assert copy.rows("select job, error from report.run where outcome = 'failed'") == []
    for number in re.findall(r"^bis undo (\d+)", page.read_text(), re.M):
        assert copy.sql("select * from report.revision").set_index("revision").summary[int(number)] == UNDONE[name]


@pytest.mark.exhaustive
def test_the_readme_on_the_dales(workspace, data):
    ws = workspace(None)
    for path in (data / "dales").iterdir():
        Path(path.name).symlink_to(path)
    titles = {"lon": "easting", "lat": "northing", "PEAT_DEPTH": "depth"}
    ws.write("probes.csv", pd.read_csv("peat_depth.csv")[list(titles)].rename(columns=titles)[::30])
    follow(ws, ROOT / "README.md")
    assert ws.value("select count(*) from report.observation") == 266
    assert ws.metrics("peat")["cv_map.mae"] < ws.metrics("peat_thickness")["cv_map.mae"]


@pytest.mark.exhaustive
def test_the_tutorial_finds_the_typing_error_and_ends_with_a_current_map(workspace, capsys):
    ws = workspace(None)
    follow(ws, ROOT / "docs/tutorial.md")
    findings = capsys.readouterr().out.split("$ bis check")[1].split("$ bis")[0]
    assert "016" in findings and "001" not in findings
    assert ws.rows("select state, version from report.job") == [("current", 2)]
    west, east = np.array_split(ws.cells("carbon/mean"), 2, axis=1)
    assert np.nanmean(east) - np.nanmean(west) > 5 and "organic" in Path("carbon.html").read_text()


@pytest.mark.exhaustive
def test_the_page_on_samples_takes_a_batch_from_the_field_sheet_to_a_map(workspace):
    ws = workspace(None)
    lab_error, samples_used = follow(ws, ROOT / "docs/samples.md")
    assert set(samples_used.aliquot) == {f"F26-{number:04}" for number in range(1, 12)}
    assert (lab_error.samples[0], lab_error.sd[0]) == (2, approx(((0.6**2 + 0.8**2) / 4) ** 0.5))
    assert ws.rows("select aliquot from report.waiting") == [("F26-0012",)]
    assert ws.value("select max(observed_on)::text from report.observation") == "2026-03-03"
    west, east = np.array_split(ws.cells("organic_carbon/mean"), 2, axis=1)
    assert np.nanmean(east) - np.nanmean(west) > 5


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "page, folder, srid", [("monitoring", "cookfarm", 26911), ("legends", "dutch-soil-map", 28992)]
)
def test_a_page_can_be_followed_on_real_data(workspace, data, page, folder, srid):
    ws = workspace(srid)
    for path in (data / folder).iterdir():
        Path(path.name).symlink_to(path)
    follow(ws, ROOT / f"docs/{page}.md")
    if page == "monitoring":
        metrics, text = ws.metrics("gain"), (ROOT / "docs/monitoring.md").read_text()
        assert all(f"{-metrics[name]:.2f}" in text for name in ("change", "lower", "upper", "change_by_depth"))
    else:
        assert ws.metrics("smooth")["cells.mapped"] > 100


@pytest.mark.exhaustive
def test_the_site_builds_with_its_search_and_no_broken_link(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "load_points" in (tmp_path / "python.html").read_text()
    assert "hold_model" in (tmp_path / "search/search_index.json").read_text()


@pytest.mark.exhaustive
def test_the_carbon_page(ws):
    Path("jobs").symlink_to(ROOT / "jobs")
    follow(ws, ROOT / "docs/carbon.md")
    truth = (20 + 2 * np.nanmean(ws.cells("sensors/elevation")) - 5) * 1.3 * 3
    table = ws.table("baseline/table")
    assert list(table["mean"]) == approx([truth] * 3, rel=0.02)
    level_error = ws.table("predicted/predictions").calibration_sd[0] * 1.3 * 3
    assert level_error >= ws.metrics("predicted")["cv.rmse"] / 50**0.5 * 1.3 * 3 * (1 - 1e-9)
    assert list(table.calibration_variance) == approx([level_error**2] * 3)
    assert list(table.se**2) == approx(list(table.filter(like="_variance").sum(axis=1)))


@pytest.mark.exhaustive
def test_the_cookbook_gives_what_is_worked_out_on_paper(copy):
    sites = pd.read_csv("simulated_check.csv")[["site", "x", "y"]].head(41)
    sites = sites.assign(highest_water_table=[50, 150] * 20 + [np.nan], use=["arable", "grass"] * 20 + ["grass"])
    layers = pd.DataFrame({"top": [0, 30], "bottom": [30, 120], "oxalate_al": [30, 10], "oxalate_fe": [10, 10]})
    layers = layers.assign(oxalate_p=[8, 0], bulk_density=[1.2, 1.5], organic_carbon=[20, 4])
    copy.load(sites, "--survey soils --label land_use=use")
    copy.load(sites[["site"]].merge(layers, how="cross"), "--survey soils", "profiles")
    copy.load("stratum,area_ha\nall,3600\n", "--survey soils", "strata")
    *_, phosphate, carbon, units = follow(copy, ROOT / "docs/cookbook.md")
    capacities = 0.5 * 7.1 * (40 * 30 * 1.2 + 20 * 1.5 * np.array([20, 70]))
    assert list(phosphate["mean"]) == approx([capacities.mean(), np.mean(100 * 8 * 7.1 * 36 / capacities), 0.5])
    assert list(phosphate.missing) == [1, 1, 1]
    assert pd.read_csv("saturation.csv").value.count() == 40
    assert list(carbon.sort_values("top")["mean"]) == approx([72, 72, 42, 42])
    assert set(units["mean"].round(6)) == {1.2, 20}


def test_the_references_are_current(ws):
    import bis

    with bis.connect(ws.url) as connection:
        assert reference.pages(connection) == {path.name: path.read_text() for path in reference.FOLDER.iterdir()}
    assert "| nan |" not in (reference.FOLDER / "schema.md").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere_and_shown_commands_parse(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target
    for language, text in blocks(page):
        for line in re.findall(r"^bis ([^>\n]*)", text, re.M) if language == "shell" else ():
            command, words = cli, shlex.split(line)
            while isinstance(command, click.Group):
                command = command.commands[words.pop(0)]
            command.make_context("bis", words)


def test_every_command_has_an_example_and_help_imports_nothing_heavy():
    commands = [cli]
    for command in commands:
        commands += getattr(command, "commands", {}).values()
        assert f" {command.name}" in command.epilog
    probe = "import sys, bis.cli.main; print({'numpy', 'psycopg', 'pydantic', 'rich'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True) == "set()\n"
    assert "_BIS_COMPLETE" in Workspace(None, None)("completion bash")


@pytest.mark.parametrize("method", method_names())
def test_a_new_job_file_explains_every_key(method):
    text, fields = Workspace(None, None)(f"new {method}"), method_module(method).Parameters.model_fields
    assert all(field.description for field in fields.values())
    assert tomllib.loads(text)["method"] == method
    assert tomllib.loads(re.sub(r"^# (\w+ = |\[)", r"\1", text, flags=re.M)).keys() >= fields.keys()
