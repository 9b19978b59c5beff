"""The options for reading cells that `bis inspect` and the page propose: a code for no value, and a century."""

import datetime
from collections.abc import Sequence
from dataclasses import replace

from bis.errors import listing
from bis.formats.finder.questions import Answer, Question
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.word_proposals import propose_missing_words
from bis.formats.tables.table import Table
from bis.messages import Option

_IS_PLAIN_CODE = r"-9{3,6}(?:\.0+|\.9+)?"
"""No property of a soil has such a value. A code such as 999 is left for the user to decide."""
_ENDS_IN_A_SHORT_YEAR = r"^\d\d?[-/. ]\w+[-/. ](\d\d)(?: \d\d?:.*)?$"


def propose_readings(
    tables: Sequence[Table], layouts: Sequence[Layout], mapping: Mapping
) -> tuple[Mapping, list[Question]]:
    """Complete a mapping with the readings that are clearly the likeliest, without which a load would be refused."""
    codes: dict[str, None] = {}
    short_years: set[int] = set()
    for table, layout in zip(tables, layouts, strict=True):
        for column in sorted(layout.value_columns()):
            cells = table.cells[column]
            codes |= dict.fromkeys(cells[cells.str.fullmatch(_IS_PLAIN_CODE)].unique())
        for column in layout.columns_of(("date", "analysed_on")):
            texts = table.cells[column].drop_duplicates()
            short_years.update(texts.str.extract(_ENDS_IN_A_SHORT_YEAR)[0].dropna().astype(int))
    questions = []
    if codes and not (mapping.missing or mapping.accept):
        mapping = replace(mapping, missing=tuple(codes))
        remedy = "If it is a true value, give " + Option("accept", list(codes)) + " in place of " + Option("missing")
        questions.append(Question(f"{listing(codes)} is taken as a code for no value.", remedy + "."))
    mapping, on_words = propose_missing_words(tables, layouts, mapping)
    questions += on_words
    centuries = {2000 if 2000 + year <= datetime.date.today().year else 1900 for year in short_years}
    if len(centuries) == 1 and mapping.century is None:
        mapping = replace(mapping, century=centuries.pop())
        if mapping.century == 2000:  # the other century would lie in the future
            answers = [Answer(f"From {century}", {"century": str(century)}) for century in (2000, 1900)]
            cause = "The years have two digits, and are taken to be from 2000 on."
            questions.append(Question(cause, "If not, give " + Option("century", 1900) + ".", answers=answers))
    return mapping, questions
