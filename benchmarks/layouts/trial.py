"""Load a layout by the command that `bis inspect` prints, and judge what is stored."""

import re
import shlex
import tempfile
from contextlib import chdir
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path

from click.testing import CliRunner, Result

import bis
from benchmarks.layouts.columns import Role
from benchmarks.layouts.comparison import Comparison, Difference, Harm
from benchmarks.layouts.layout import Layout, Truth
from bis.cli.main import cli

_HEADING_OF_QUESTIONS = re.compile(r"Check before you load|Questions?\b")
_MOST_TITLES_IN_A_QUESTION = 4  # a list of all that was left out is no question on a column
_FIELD_QUERIES = (
    "select site, st_x(geom) as x, st_y(geom) as y from report.site",
    "select site, observed_on, date_precision, top_cm, bottom_cm, designation from report.horizon",
    "select site, observed_on, date_precision, top_cm, bottom_cm, property, value, upper, typed "
    "from report.observation where kind <> 'class'",
)


class Outcome(Enum):
    RIGHT = "right"
    INCOMPLETE = "incomplete"
    UNASKED = "incomplete, not asked"
    REFUSED = "refused"
    ASKED = "misread and asked"
    SILENT = "silent misread"


@dataclass
class Trial:
    """`differences` tells of each whether a question was raised on it. `transcript` is all that bis printed."""

    outcome: Outcome
    transcript: str
    differences: dict[Difference, bool] = field(default_factory=dict)
    refusal: str = ""
    stored_values: int = 0
    all_values: int = 0


def _bis(words: list[str], url: str) -> Result:
    return CliRunner().invoke(cli, words, env={"BIS_DATABASE_URL": url})


def _refused(failure: Result, transcript: str) -> Trial:
    crash = "" if isinstance(failure.exception, SystemExit) else f"It crashed: {failure.exception!r}"
    return Trial(Outcome.REFUSED, transcript + crash, refusal=crash or " ".join(failure.stderr.split()))


def try_layout(layout: Layout, url: str) -> Trial:
    """`url` is that of a new database, in the CRS of the layout's fieldwork."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "delivery"
        folder.mkdir()
        truth = layout.write(folder)
        if layout.kinds == "results":
            _load_field_sheet(layout, truth, Path(scratch) / "field.csv", url)
        with chdir(folder):
            inspection = _bis(["inspect", layout.inspected], url)
            if inspection.exit_code:
                return _refused(inspection, inspection.output)
            command = shlex.split(inspection.stdout.splitlines()[-1])
            load = _bis(command[1:], url)
    transcript = f"{inspection.output}\n{load.output}"
    if load.exit_code:
        return _refused(load, transcript)
    comparison = Comparison(layout, truth)
    questions = questions_in(inspection.stdout, truth)
    differences = {
        difference: is_raised(difference, questions) for difference in _differences(comparison, command[2], url)
    }
    all_values = sum(len(true.values) for true in truth.rows)
    return Trial(outcome_of(differences), transcript, differences, "", len(comparison.stored_values), all_values)


def _load_field_sheet(layout: Layout, truth: Truth, path: Path, url: str) -> None:
    """Store the samples of a lab's report. The first id is the sample's number, and a second one that of its site."""
    lines = ["site,x,y,date,top (cm),bottom (cm),aliquot"]
    for true in truth.rows:
        row, number = true.row, true.names[0]
        site = true.names[-1] if true.names[-1] != number else f"site{row.site}"
        true.names.append(site)
        lines.append(f"{site},{row.x},{row.y},{row.day},{row.top},{row.bottom},{number}")
    path.write_text("\n".join(lines))
    load = _bis(["load", "points", str(path), "--survey", "field", "--crs", f"EPSG:{layout.fieldwork.crs}"], url)
    if load.exit_code:
        raise RuntimeError(f"The field sheet of {layout.name} was refused. {load.output}")


def _differences(comparison: Comparison, kind: str, url: str) -> list[Difference]:
    right_kinds = comparison.layout.kinds.split()
    with bis.connect(url) as soil:
        products = soil.sql("select name, kind, details->'facts'->>'kind' as measure from bis.product_version")
        stored_as = products.kind[0] if len(products) else "field data"
        if stored_as == "field data" and not {"spectra", "track"} & set(right_kinds):
            return list(comparison.of_field_data(*map(soil.sql, _FIELD_QUERIES)))
        if stored_as == "spectra" and stored_as in right_kinds:
            return list(comparison.of_spectra(soil.table(products.name[0]), products.measure[0]))
        if stored_as == "track" and stored_as in right_kinds:
            return list(comparison.of_track(soil.table(products.name[0])))
    flags = tuple(f"load {right_kind}" for right_kind in right_kinds)
    positions = tuple(comparison.truth.titles.get(Role.POSITION, ()))
    if stored_as == "table" and positions:  # for want of its positions, so a question on those counts
        return [Difference(Harm.FALSE, "kind of load", f"it is loaded as {kind}", positions, (*flags, "--x"))]
    return [Difference(Harm.FALSE, "kind of load", f"it is loaded as {kind}", (), flags)]


def _names(question: str, title: str) -> bool:
    """Whether a question has the title in quotes, perhaps with its unit, or as the setting of an option."""
    name = re.escape(title.strip())
    return bool(re.search(rf"'{name}(?: \([^']*\))?'|(?:=|--[a-z-]+ '?){name}(?![\w(]|\.\w)", question))


def questions_in(printed: str, truth: Truth) -> list[str]:
    """The questions that `bis inspect` printed, each on a few columns at most."""
    questions = []
    for section in printed.split("\n\n"):
        if _HEADING_OF_QUESTIONS.match(section):
            questions += re.split(r"\n(?=\S)", section)[1:]
    titles = truth.rows[0].cells
    return [
        question
        for question in questions
        if sum(_names(question, title) for title in titles if title) <= _MOST_TITLES_IN_A_QUESTION
    ]


def is_raised(difference: Difference, questions: list[str]) -> bool:
    return any(
        any(_names(question, title) for title in difference.titles)
        or any(flag in question for flag in difference.flags)
        for question in questions
    )


def outcome_of(differences: dict[Difference, bool]) -> Outcome:
    raised = {difference.harm for difference, was_raised in differences.items() if was_raised}
    unraised = {difference.harm for difference, was_raised in differences.items() if not was_raised}
    if unraised & {Harm.FALSE, Harm.DROPPED}:
        return Outcome.SILENT
    if Harm.FALSE in raised:
        return Outcome.ASKED
    if unraised:
        return Outcome.UNASKED
    return Outcome.INCOMPLETE if raised else Outcome.RIGHT
