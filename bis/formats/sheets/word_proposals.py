"""What `bis inspect` proposes for words among the numbers: ND, N.S. and a <LOD whose limit the file does not give."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from bis.errors import listing
from bis.formats.cells.numbers import is_missing, undetected
from bis.formats.finder.questions import Question
from bis.formats.sheets.batches import Batch
from bis.formats.sheets.column_roles import Layout
from bis.formats.sheets.detection_limits import limit_given
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.table import Table
from bis.messages import Option, Text

_SAYS_NO_VALUE = re.compile(
    r"n[amrs]|no(?:data|sample|value)|not(?:analy[sz]ed|available|determined|measured|reported|sampled)|missing"
    r"|ins|insufficient(?:sample)?"
)
_NOT_DETECTED_OR_NOT_DETERMINED = "nd"
_WITHOUT_DETECTION_LIMIT = ("bulk_density", "ph_water", "ph_kcl", "ph_cacl2")


class _WordsOfBatch(NamedTuple):
    """The different cells of a batch that hold no digit, and whether a detection limit is given for it."""

    batch: Batch
    words: list[str]
    has_limit: bool


def _key(word: str) -> str:
    return re.sub(r"[\s._/]", "", word.lower())


def _words_by_batch(tables: Sequence[Table], layouts: Sequence[Layout], mapping: Mapping) -> list[_WordsOfBatch]:
    words_by_batch = []
    for table, layout in zip(tables, layouts, strict=True):
        for batch in layout.batches:
            if batch.measured.scale:
                continue
            cells, rows = table.cells[batch.column], batch.quantity.rows
            texts = (cells if rows is None else cells.iloc[rows]).drop_duplicates()
            words = texts[~is_missing(texts, mapping.missing) & ~texts.str.contains(r"\d")]
            limit = batch.title.detection_limit or limit_given(mapping.detection_limit, batch.measured.name)
            has_limit = bool(limit or {"limit", "quantification"} & batch.beside.keys())
            words_by_batch.append(_WordsOfBatch(batch, words.tolist(), has_limit))
    return words_by_batch


def propose_missing_words(
    tables: Sequence[Table], layouts: Sequence[Layout], mapping: Mapping
) -> tuple[Mapping, list[Question]]:
    """Complete a mapping with the words that stand for no value. A word that may be a censored value is not one."""
    words_by_batch = _words_by_batch(tables, layouts, mapping)
    all_words = dict.fromkeys(word for of_batch in words_by_batch for word in of_batch.words)
    missing = [word for word in all_words if _SAYS_NO_VALUE.fullmatch(_key(word))]
    questions = [Question(f"'{word}' is taken as a word for no value.") for word in missing]
    for word in all_words:
        if _key(word) != _NOT_DETECTED_OR_NOT_DETERMINED:
            continue
        holders = [of_batch for of_batch in words_by_batch if word in of_batch.words]
        witnesses = [holder.batch for holder in holders if holder.batch.measured.name in _WITHOUT_DETECTION_LIMIT]
        if not witnesses or any(holder.has_limit for holder in holders):
            continue
        missing.append(word)
        titles = listing((f"'{holder.batch.title.text}'" for holder in holders), len(holders))
        cause = (
            f"'{word}' in {titles} is taken as not determined, as {witnesses[0].measured.name} has no detection limit."
        )
        remedy = "If it means not detected, give " + Option("detection_limit", {"PROPERTY": "LIMIT"})
        questions.append(Question(cause, remedy + " in place of " + Option("missing", [word]) + "."))
    return replace(mapping, missing=(*mapping.missing, *missing)), questions


def without_unknown_limits(
    tables: Sequence[Table], layouts: Sequence[Layout], mapping: Mapping, questions: Sequence[Question]
) -> tuple[Mapping, list[Question]]:
    """Take back the proposed values that have results below a limit that is not given, and ask for that limit.

    They would get the whole load refused, and their other results alone would be too high on average.
    """
    words_by_batch = _words_by_batch(tables, layouts, mapping)
    unbounded = [
        of_batch for of_batch in words_by_batch if not of_batch.has_limit and any(map(undetected, of_batch.words))
    ]
    if len(unbounded) == len(words_by_batch):  # nothing would be loaded, so the faults say more
        return mapping, list(questions)
    for batch, words, _ in unbounded:
        name, source = batch.measured.name, batch.quantity.unit_option.takes or batch.title.text
        given = f"{source}:{batch.quantity.given}" if batch.quantity.given else source
        choices = (f"{name}={source}", f"{name}={given}")
        if batch.is_analyte:
            analytes = tuple(text for text in mapping.analyte if text not in choices)
            mapping = replace(mapping, analyte=analytes, ignore=(*mapping.ignore, source))
            takes_it: Text = Option("analyte", {name: given}) + " in place of " + Option("ignore", [source])
        else:
            mapping = replace(mapping, value=tuple(text for text in mapping.value if text not in choices))
            takes_it = Option("value", {name: given})
        word = next(filter(undetected, words))
        cause = f"'{source}' is left out. It looks like {name}, but the file gives no detection limit for its '{word}'."
        remedy = "Add " + takes_it + ", with " + Option("detection_limit", {name: "LIMIT"})
        if _key(word) == _NOT_DETECTED_OR_NOT_DETERMINED:
            remedy += ", or with " + Option("missing", [word]) + " if that means not determined"
        questions = [question for question in questions if question.column != source]
        questions.append(Question(cause, remedy + ".", column=source))
    return mapping, list(questions)
