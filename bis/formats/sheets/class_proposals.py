"""The columns of colours and of standard classes that `bis inspect` and the page propose to load."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from bis.errors import listing
from bis.formats.cells.numbers import is_missing
from bis.formats.finder.questions import Answer, Question
from bis.formats.sheets.colour_columns import colour_state, find_colour_columns
from bis.formats.tables.table import Table
from bis.messages import Option, joined
from bis.soil.code_lists import STANDARD, classes_of
from bis.soil.properties import Property

_STEM_IN_A_TITLE = {"texture_class": "tex", "structure": "struc", "drainage": "drain", "von_post": "post|humif"}
_COLOURS = {"moist": "colour_moist", "dry": "colour_dry"}
_MOST_TEXTS = 2000
"""A column with more different cells holds no classes. Measured colours may all differ, and the first ones tell."""


class _Offer(NamedTuple):
    """A column, or three, with the properties that it may hold, the likeliest first."""

    names: list[str]
    source: str
    title: str
    doubt: str = ""
    """Why it is taken only with a question."""
    objection: str = ""
    """Why it is left out."""


def propose_classes(
    table: Table, properties: dict[str, Property], taken: Collection[int], names: Collection[str]
) -> tuple[list[str], list[Question]]:
    """Texts for the option `value`, and questions. Only the standard lists that are among the `names` are offered."""
    on_offer = {
        name: measured for name, measured in (STANDARD | properties).items() if name in names and measured.scale
    }
    offers = [*_colours_in_three(table, taken), *_single_columns(table, on_offer, taken)]
    texts, questions = [], []
    source_by_name: dict[str, str] = {}
    for offer in sorted(offers, key=lambda offer: bool(offer.doubt)):
        name = offer.names[0]
        if name not in on_offer:
            continue
        objection = offer.objection or (name in source_by_name and f"'{source_by_name[name]}' is taken as that")
        answers = [Answer(other, {"value": (f"{other}={offer.source}",)}) for other in offer.names]
        if objection:
            options = joined(" or ", [Option("value", {other: offer.source}) for other in offer.names])
            cause = f"'{offer.source}' is left out. It may be {name}, but {objection}."
            questions.append(Question(cause, "If it is, add " + options + ".", column=offer.title, answers=answers))
            continue
        source_by_name[name] = offer.source
        texts.append(f"{name}={offer.source}")
        if offer.doubt:
            cause = f"'{offer.source}' is taken as {name}, although {offer.doubt}."
            questions.append(Question(cause, column=offer.title, answers=answers))
    return texts, questions


def _colour_offer(table: Table, source: str, title: str, state: str | None, is_of_the_matrix: bool) -> _Offer:
    if not is_of_the_matrix:
        return _Offer([_COLOURS[state or "moist"]], source, title, objection="it may be of mottles, or a second colour")
    if state:
        return _Offer([_COLOURS[state]], source, title)
    for column, other_title in enumerate(table.header):
        if "dry" in {text.casefold() for text in table.cells[column].head(_MOST_TEXTS).unique()}:
            objection = f"'{other_title}' says that some rows are dry"
            return _Offer(list(_COLOURS.values()), source, title, objection=objection)
    return _Offer(list(_COLOURS.values()), source, title, doubt="nothing says that the soil was moist")


def _colours_in_three(table: Table, taken: Collection[int]) -> Iterator[_Offer]:
    for colour in find_colour_columns(table, taken):
        source, title = colour.as_option_text(table), table.header[colour.hue]
        offer = _colour_offer(table, source, title, colour.state, colour.is_of_the_matrix)
        texts = colour.texts(table).unique()[:_MOST_TEXTS].tolist()
        yield _with_strangers(offer, classes_of(STANDARD["colour_moist"], list(filter(None, texts))))


def _single_columns(table: Table, on_offer: dict[str, Property], taken: Collection[int]) -> Iterator[_Offer]:
    for column, title in enumerate(table.header):
        lower = title.casefold()
        is_a_colour = bool(re.search("col|munsell|matrix|moist|dry", lower))
        names = [name for name, stem in _STEM_IN_A_TITLE.items() if name in on_offer and re.search(stem, lower)]
        # A column `texture` is stored with the horizon, in whatever words it has.
        if column in taken or lower == "texture" or not (names or is_a_colour) or table.header.count(title) > 1:
            continue
        cells = table.cells[column].drop_duplicates().head(_MOST_TEXTS)
        texts = cells[~is_missing(cells, ())].tolist()
        if names:
            doubt = "it does not say which list of classes it follows"
            measured, offer = on_offer[names[0]], _Offer(names[:1], title, title, "" if lower == names[0] else doubt)
        else:
            measured, offer = STANDARD["colour_moist"], None
        class_by_text = classes_of(measured, texts)
        if 2 * sum(map(bool, class_by_text.values())) > len(texts):
            yield _with_strangers(offer or _colour_offer(table, title, title, *colour_state(lower)), class_by_text)


def _with_strangers(offer: _Offer, class_by_text: dict[str, str | None]) -> _Offer:
    """A column that nobody asked for must not get the load refused."""
    strangers = [f"'{text}'" for text, code in class_by_text.items() if not code]
    return offer._replace(objection=f"{listing(strangers, 4)} cannot be read as that") if strangers else offer
