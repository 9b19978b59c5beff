"""Options and commands in the words of the page, and whether those that messages name exist on the other fronts."""

import ast
import inspect

import click
import pytest
from conftest import ROOT

import bis
from bis.cli.main import cli
from bis.loading.load_kinds import KINDS
from bis.messages import AddOption, Command, Option, RunCommand, WithCommand
from bis.messages.wordings import PythonWording
from bis.web.page_wording import BUTTONS, CONTROLS, PAGE, PAGES


def commands_under(group, words=()):
    for name, command in group.commands.items():
        yield " ".join([*words, name]), command
        if isinstance(command, click.Group):
            yield from commands_under(command, (*words, name))


def flags_of(command):
    flags = [flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts)]
    return {flag.removeprefix("--").replace("-", "_") for flag in flags if flag.startswith("--")}


COMMANDS = dict(commands_under(cli))
FLAGS = {flag for command in COMMANDS.values() for flag in flags_of(command)}


def calls_of(*classes):
    """Where the package names an option or a command outright: the place, the name and the call."""
    for path in sorted((ROOT / "bis").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            is_call = isinstance(node, ast.Call) and getattr(node.func, "id", None) in classes
            if is_call and node.args and isinstance(node.args[0], ast.Constant):
                yield f"{path.relative_to(ROOT)}:{node.lineno}", node.args[0].value, node


@pytest.mark.parametrize(
    ("words", "on_the_page"),
    [
        (AddOption("skip_invalid", True), "Tick “Skip faulty rows”"),
        ("Then " + AddOption("replace"), "Then tick “Replace stored values”"),
        (AddOption("depth_unit", "mm"), "Set “Unit of the depths” to mm"),
        (AddOption("date_order", "dmy"), "Set “Order of dates” to Day first"),
        (AddOption("century", 1900), "Set “Century of short years” to 1900"),
        (AddOption("categorical", True), "Set “The cells are” to Classes"),
        (AddOption("continuous", True), "Set “The cells are” to Numbers"),
        (AddOption("nodata", -9999.0), "Set “Codes for an empty cell” to -9999"),
        (AddOption("crs"), "Fill in “CRS of the positions”"),
        (AddOption("sheet", "NAME"), "Fill in “Sheet or layer”"),
        (Option("layer"), "“Sheet or layer”"),
        (Option("decimal", ","), "“Decimal mark” = Comma"),
        (Option("id"), "“Site id”"),
        (AddOption("id", ""), "Choose “Site id” for no column"),
        (AddOption("date", "sampled"), "Choose “Date or year” for sampled"),
        (AddOption("date", "2018-05"), "Set “Date of all rows” to 2018-05"),
        (AddOption("depth", ("TOP", "BOTTOM")), "Fill in “Top (cm)” and “Bottom (cm)”"),
        (Option("value", {"PROPERTY": "COLUMN[:UNIT]"}), "“Meaning”"),
        (AddOption("value", {"ph_water": "pH"}), "Set “Meaning” to ph_water"),
        (AddOption("value", {"clay": "Clay:g/kg"}), "Set “Unit” to g/kg"),
        (AddOption("analyte", {"zinc": "Zn:UNIT"}), "Choose “Unit”"),
        (AddOption("collapse", "auto"), "Set “Strata with one site” to Merge with the next stratum"),
        (AddOption("collapse", '{"2": "1"}'), "Choose “Strata with one site”"),
        (AddOption("censored", "middle"), "Set “Interval and censored values” to Use the midpoint"),
        (AddOption("mapping"), "Ask an administrator to add --mapping"),
        (RunCommand("regenerate"), "Press “Regenerate”"),
        (RunCommand("regenerate", refit=True), "Press “Fit the model again” on the job's page"),
        (WithCommand("job show", "peat"), "With “Change its choices” on the job's page"),
        ("Load it " + WithCommand("load map"), "Load it on the page “Load”"),
        (Command("estimate"), "the page “Estimates”"),
        (RunCommand("worker"), "Ask an administrator to start a worker"),
        (RunCommand("prune"), "Ask an administrator to run `bis prune`"),
        ("Load it " + WithCommand("load track"), "Load it on the page “Load”"),
    ],
)
def test_the_page_names_its_controls(words, on_the_page):
    assert words.said(PAGE) == on_the_page


def test_every_option_that_a_message_names_is_a_flag():
    named = list(calls_of("Option", "AddOption"))
    assert named
    assert [(place, name) for place, name, _ in named if name not in FLAGS] == []


def test_every_command_that_a_message_names_exists_with_those_options():
    wrong = []
    for place, name, call in calls_of("Command", "RunCommand", "WithCommand"):
        options = {keyword.arg for keyword in call.keywords if keyword.arg}
        if name not in COMMANDS or not options <= flags_of(COMMANDS[name]):
            wrong.append((place, name, options))
    assert wrong == []


def test_the_page_has_words_only_for_what_exists():
    assert set(CONTROLS) <= FLAGS
    assert {*BUTTONS, *PAGES} <= set(COMMANDS)


def test_the_controls_that_are_named_are_on_the_page():
    scripts = "".join(path.read_text() for path in (ROOT / "bis/web/static").glob("*.js"))
    declared = {option.name for kind in KINDS.values() for option in kind.options if option.control}
    controls = [control for name, control in CONTROLS.items() if name not in declared]
    texts = [text for control in controls for text in (control.label, *control.texts.values())]
    assert [text for text in (*texts, *BUTTONS.values(), *PAGES.values()) if f'"{text}"' not in scripts] == []


def python_call(name):
    return bis.init if name == "bis.init" else getattr(bis.Connection, name)


def test_python_names_the_calls_that_it_has():
    assert set(PythonWording.CALLS) <= set(COMMANDS)
    assert all(callable(python_call(name)) for name in PythonWording.CALLS.values())
    methods = {name for name in vars(bis.Connection) if not name.startswith("_")}
    twins = {name for name in COMMANDS if name.replace(" ", "_") in methods}
    assert twins - set(PythonWording.CALLS) == set()


def keywords_of(command):
    """Those in the signature of a command's call, and for a load those that it takes as `**options`."""
    declared = KINDS[command.removeprefix("load ")].options if command.startswith("load ") else []
    signature = inspect.signature(python_call(PythonWording.CALLS[command]))
    return {*signature.parameters, *(option.name for option in declared)}


def test_python_names_the_keywords_that_it_has():
    calls = {command: keywords_of(command) for command in PythonWording.CALLS}
    for flag, keyword in PythonWording.KEYWORDS.items():
        takers = [keywords for command, keywords in calls.items() if flag in flags_of(COMMANDS[command])]
        assert any(keyword in keywords for keywords in takers), keyword
        assert not any(flag in keywords for keywords in takers), flag
