"""A load's options are declared once, and the command, Python and the page agree on them."""

from dataclasses import dataclass

import click
import pytest

from bis.cli.load_commands import load
from bis.cli.load_options import flags
from bis.errors import BisError
from bis.formats.declarations import Control, declarations, filled, option
from bis.loading.load_keywords import options_of
from bis.loading.load_kinds import KINDS, LoadKind
from bis.web.routes import load_bodies
from bis.web.routing import RequestBody

BODIES = {
    "points": load_bodies.SheetLoad,
    "profiles": load_bodies.SheetLoad,
    "strata": load_bodies.StrataLoad,
    "raster": load_bodies.RasterLoad,
    "map": load_bodies.MapLoad,
    "track": load_bodies.TrackLoad,
    "spectra": load_bodies.SpectraLoad,
    "table": load_bodies.TableLoad,
    "bro": load_bodies.BroLoad,
}
NOT_SERVED = {
    "points": {"mapping", "save_mapping"},
    "profiles": {"mapping", "save_mapping"},
}


def example_of(declared):
    """A value of an option, as Python or JSON gives it, and its words on the command line."""
    flag = "--" + (declared.flag or declared.name).replace("_", "-")
    if declared.value_type is bool:
        return True, [flag]
    value = declared.choices[-1] if declared.choices else {float: 1.5, str: "4326"}[declared.value_type]
    return [value] if declared.is_repeated else value, [flag, str(value)]


def from_the_command(command, words):
    options = command.make_context("load", words).params
    return {
        name: value
        for name, value in options.items()
        if name not in ("db", "file", "path", "paths", "sites", "horizons")
    }


def test_every_load_command_is_declared():
    assert list(load.commands) == list(KINDS)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_the_three_fronts_read_every_option_alike(kind):
    keywords = {declared.name: example_of(declared)[0] for declared in kind.options}
    words = [word for declared in kind.options for word in example_of(declared)[1]]
    options = from_the_command(load.commands[kind.name], ["file", *words])
    assert options == options_of(kind, keywords)
    if kind.name not in BODIES:
        return
    form = load_bodies.page_forms()[kind.name]
    served = {name: value for name, value in keywords.items() if name not in NOT_SERVED.get(kind.name, ())}
    request = {name: value for name, value in served.items() if name not in form["in_mapping"]}
    if form["in_mapping"]:
        mapping = {name: value for name, value in served.items() if name in form["in_mapping"]}
        received = BODIES[kind.name](file="file", mapping=mapping, **request).options()
    else:
        received = BODIES[kind.name](file="file", **request).model_dump()
    assert {name: received[name] for name in served} == {name: options[name] for name in served}
    on_the_page = {control["name"] for control in form["controls"]} | set(form["of_columns"])
    assert served.keys() - on_the_page == {"dry_run"}
    assert set(form["of_columns"]) - set(form["roles"]) <= {"value", "analyte", "label", "ignore", "typical"}


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_a_flag_that_is_left_out_has_the_declared_default(kind):
    required = [word for declared in kind.options if declared.is_required for word in example_of(declared)[1]]
    options = from_the_command(load.commands[kind.name], ["file", *required])
    optional = [declared for declared in kind.options if not declared.is_required]
    assert [options[declared.name] for declared in optional] == [declared.default for declared in optional]


@pytest.mark.parametrize("table", load_bodies.LEGEND_TABLES)
def test_a_maps_table_can_only_be_a_file_that_was_uploaded_with_it(tmp_path, table):
    uploads = tmp_path / ("0" * 16)
    uploads.mkdir()
    for path in (uploads / "map.gpkg", uploads / "legend.csv", tmp_path / "other.csv"):
        path.touch()

    def source(named):
        return load_bodies.MapLoad(file=f"{uploads.name}/map.gpkg", name="m", **{table: named}).options(tmp_path)[table]

    assert (source("legend.csv"), source("#units")) == (f"{uploads}/legend.csv", f"{uploads}/map.gpkg#units")
    for named in ("../other.csv", str(tmp_path / "other.csv")):
        with pytest.raises(BisError, match="not here"):
            source(named)


def test_one_declaration_reaches_all_the_fronts():
    @dataclass(frozen=True)
    class Augers:
        auger: str | None = option("The auger.", choices=("edelman", "gouge"), control=Control("Kind of auger"))

    kind = LoadKind("cores", list(declarations(Augers).values()))
    command = click.command()(flags(kind.options)(lambda auger: None))
    body = load_bodies._with_fields(kind.options)(RequestBody)
    fronts = from_the_command(command, ["--auger", "gouge"]), options_of(kind, {"auger": "gouge"}), body(auger="gouge")
    assert [filled(Augers, dict(options)) for options in fronts] == [Augers("gouge")] * 3
    assert body.model_json_schema()["properties"]["auger"]["description"] == "The auger."
    (control,) = load_bodies._page_form(kind.options, has_mapping=False)["controls"]
    assert (control["label"], control["choices"][-1]) == ("Kind of auger", ("gouge", "gouge"))


def test_python_takes_its_own_forms_and_the_other_names_of_a_flag():
    keywords = {"value": {"clay": "Clay:%"}, "missing": -9999, "depth": (0, 30), "date": 2018, "layer": "a", "x": None}
    options = {"value": ("clay=Clay:%",), "missing": ("-9999",), "depth": "0 to 30", "date": "2018", "sheet": "a"}
    assert options_of(KINDS["points"], keywords) == options
    assert options_of(KINDS["raster"], {"continuous": True, "nodata": -1}) == {"categorical": False, "nodata": (-1.0,)}
    assert options_of(KINDS["track"], {"zone": "z"}) == {"zone": "z"}
    with pytest.raises(BisError, match="Did you mean 'reflectance'"):
        options_of(KINDS["spectra"], {"kind": "reflectence"})
    with pytest.raises(BisError, match="no option 'colour'"):
        options_of(KINDS["map"], {"colour": "red"})
