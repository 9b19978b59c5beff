"""Putting a verdict into words: as the options that would take it, as a question, or as a warning that it was left."""

from collections.abc import Sequence
from typing import NamedTuple

from bis.formats.finder import date_judge, depth_judge, id_judge, position_judge
from bis.formats.finder.questions import Answer, Question
from bis.formats.finder.verdicts import Verdict
from bis.formats.tables.table import Table
from bis.messages import Note, Option, Words, joined

MOST_ANSWERS = 4


class _Subject(NamedTuple):
    """What a meaning is called, and the options that name its columns."""

    called: str
    options: tuple[str, ...]


_SUBJECTS = {
    id_judge.SITE_ID: _Subject("the site's id", ("id",)),
    position_judge.IN_DEGREES: _Subject("the position", ("x", "y")),
    position_judge.ON_A_GRID: _Subject("the position", ("x", "y")),
    date_judge.DATE: _Subject("the date of sampling", ("date",)),
    date_judge.YEAR: _Subject("the year of sampling", ("date",)),
    date_judge.MONTH: _Subject("the month of sampling", ("month",)),
    date_judge.DAY: _Subject("the day of sampling", ("day",)),
    depth_judge.TOP_AND_BOTTOM: _Subject("the layer's top and bottom", ("top", "bottom")),
    depth_judge.RANGE: _Subject("the layer's depth", ("depth",)),
    depth_judge.POINT: _Subject("the depth of a point", ("depth",)),
    depth_judge.DESIGNATION: _Subject("the horizon's name", ("designation",)),
}


def options_for(table: Table, verdict: Verdict) -> dict[str, str]:
    """The options that give the verdict's columns its meaning."""
    options, titles = _SUBJECTS[verdict.meaning].options, [table.header[column] for column in verdict.columns]
    return dict(zip(options, titles if len(options) > 1 else ["+".join(titles)], strict=True))


def options_against(verdict: Verdict) -> dict[str, str]:
    """The options that say that the table has no such column."""
    return dict.fromkeys(_SUBJECTS[verdict.meaning].options, "")


def typed(options: dict[str, str]) -> Words:
    """Several options, one after the other."""
    return joined(" ", [Option(name, text) for name, text in options.items()])


def quoted_titles(table: Table, verdict: Verdict) -> str:
    """The titles of some columns, each in quotes, for a message."""
    return " and ".join(f"'{table.header[column]}'" for column in verdict.columns)


def may_be(table: Table, verdict: Verdict) -> str:
    """The clause that says what the columns may be, and why."""
    return f"{quoted_titles(table, verdict)} may be {_SUBJECTS[verdict.meaning].called} ({verdict.why})"


def if_so_or_not(table: Table, verdict: Verdict) -> Words:
    """The remedy for columns that were left."""
    return "If so, add " + typed(options_for(table, verdict)) + ", and if not, " + typed(options_against(verdict)) + "."


def warning_of(table: Table, verdict: Verdict) -> Note:
    """What a load says of likely columns that no option named."""
    return Note.warning(f"{may_be(table, verdict)}, and the load went without it.", if_so_or_not(table, verdict))


def question_on(table: Table, verdicts: Sequence[Verdict], is_taken: bool) -> Question:
    """The question on the best of some verdicts, with its rivals as other answers."""
    best, *rivals = verdicts[:MOST_ANSWERS]
    none = {name: "" for verdict in (best, *rivals) for name in options_against(verdict)}
    answers = [Answer(quoted_titles(table, verdict), none | options_for(table, verdict)) for verdict in (best, *rivals)]
    answers.insert(len(answers) if is_taken else 0, Answer("None", none))
    asked = f"Which is {_SUBJECTS[best.meaning].called}?"
    others = [typed(options_for(table, rival)) for rival in rivals]
    if is_taken:
        remedy = "If not, give " + joined(" or ", [*others, typed(options_against(best))]) + "."
        return Question(f"{asked} Taken: {quoted_titles(table, best)}, as {best.why}.", remedy, answers=answers)
    remedy = "To take it, add " + joined(" or ", [typed(options_for(table, best)), *others]) + "."
    return Question(f"{asked} None is taken, though {may_be(table, best)}.", remedy, answers=answers)
