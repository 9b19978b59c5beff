"""Judging which columns hold a layer's depths and its designation."""

import re
from collections.abc import Collection
from itertools import pairwise

import numpy as np
import pandas as pd

from bis.formats.cells.titles import Title, key_of
from bis.formats.finder.column_profiles import MOST, ColumnProfile, TableProfile
from bis.formats.finder.title_words import Phrase, phrase_of, split_words, word_set
from bis.formats.finder.verdicts import DECISIVE, GOOD, HINT, RULED_OUT, Reason, Verdict, ranked
from bis.stats.arrays import Floats

TOP_AND_BOTTOM, RANGE, POINT, DESIGNATION = "top and bottom", "depth range", "depth of a point", "designation"
_CLEAR_ENDS = (
    word_set("top upper from van von boven bovengrens oben obergrenze sup superior"),
    word_set("bottom bot btm base lower to tot bis onder ondergrens unten untergrenze inf inferior"),
)
_VAGUE_ENDS = (word_set("min start begin ini inicial up u t"), word_set("max end eind fin final low down l b"))
"""They bound any range, and so need a word for depth or the evidence of the numbers."""
_DEPTH = word_set("depth depths dep dpth diepte tiefe prof profondeur profundidad profundidade profondita z hdicm")
_HORIZON = word_set("horizon horizons horizont horizonte hor horiz hz hzn")
_LAYER = _HORIZON | word_set("layer lay lyr interval increment laag schicht couche camada capa")
_OF_THE_LAYER = _LAYER | word_set(
    "soil sample sampled sampling samp core section range class band boundary limit of the in below surface ground "
    "bgl bgs mv cm mm dm m inch inches ft"
)
_OF_SOMETHING_ELSE = word_set(
    "root roots rooting water table groundwater gw bedrock rock peat gley mottle mottles plough plow tillage snow thaw "
    "frost restriction refusal total hole borehole error sd unit units elevation elev date time year temp"
)
_OF_A_NAME = word_set("name designation desig desgn des code symbol master genetic soil dusd")
_VOCABULARY = frozenset().union(*_CLEAR_ENDS, *_VAGUE_ENDS, _DEPTH, _OF_THE_LAYER, _OF_SOMETHING_ELSE, _OF_A_NAME)

_IS_RANGE = re.compile(r"(?i)\d ?(?:[a-z]{1,2} ?)?(?:[-–—_]|to) ?[-−\w]|^[a-z]{3,}[-/ ]\d|\+|^>")
"""It also matches a range that a spreadsheet has turned into a date."""
_IS_RANGE_IN_CM = r"(?i)^\d+ ?(?:cm)? ?(?:[-–]|to) ?\d+ ?cm$"
_IS_BARE_RANGE = r"^\d{1,3}(?:[.,]\d+)? ?[-–~] ?\d{1,3}(?:[.,]\d+)? ?[^\W\d]{0,2}$"
_LAYER_NAME = re.compile(
    r"(?:top|sub|upper|lower|deep|surface|subsurface)-?(?:soil|layer)|(?:boven|onder)grond|bouwvoor|(?:ober|unter)boden"
    r"|krume|sous-sol|subsuelo|subsolo"
)
_PLACE_IN_DEPTH = re.compile(r"top|sub|mid(?:dle)?|bottom|upper|lower|shallow|deep|surface|subsurface")
_MOST_NAMES = 8
_IS_DESIGNATION = r"^(?:\d|I{1,3}|\^)? ?[OHLFAEBCR]'?[a-z]{0,4}\d?(?:[/&+]?\d?[AEBCR][a-z]{0,4}\d?)?[a-z]?$"
_MOST_UNTITLED_TRIED = 40
"""Depths stand near the start of a table, and the rest of a wide one is spectra."""


def _words(title: Title) -> tuple[str, ...]:
    return split_words(title.text, _VOCABULARY)


def _phrase(title: Title, heads: Collection[str]) -> Phrase | None:
    """The title around one of the `heads`, unless it is of something else, as `root_depth` is."""
    phrase = phrase_of(_words(title), heads)
    return None if phrase is None or phrase.has(_OF_SOMETHING_ELSE) or title.depth else phrase


def _unknown_words(phrase: Phrase, title: Title) -> set[str]:
    """A remark in brackets, as in `top (m NAP)`, is left for the load to weigh."""
    return set(phrase.besides(_OF_THE_LAYER | _DEPTH)) - set(split_words(" ".join(title.remarks), _VOCABULARY))


def speaks_of_depth(title: Title) -> bool:
    """Whether a title names a layer's depth or one of its ends, and nothing else."""
    phrase = _phrase(title, _DEPTH | _CLEAR_ENDS[0] | _CLEAR_ENDS[1])
    return bool(phrase and _unknown_words(phrase, title) <= frozenset().union(*_CLEAR_ENDS, *_VAGUE_ENDS))


def tops_and_bottoms(profile: TableProfile, free: Collection[int]) -> list[Verdict]:
    """The pairs of columns that may be the top and the bottom of each layer, the best first."""
    tops, bottoms = (
        [(profile[column], phrase) for column in free if (phrase := _phrase(profile[column].title, clear | vague))]
        for clear, vague in zip(_CLEAR_ENDS, _VAGUE_ENDS, strict=True)
    )
    verdicts = []
    for top, top_phrase in tops:
        for bottom, bottom_phrase in bottoms:
            unknown_words = _unknown_words(top_phrase, top.title)
            are_alike = top is not bottom and unknown_words == _unknown_words(bottom_phrase, bottom.title)
            if are_alike and top.is_numeric and bottom.is_numeric:
                reasons = (_reason_in_title(top_phrase, unknown_words), *_reasons_in_numbers(top, bottom))
                verdicts.append(Verdict(TOP_AND_BOTTOM, (top.column, bottom.column), reasons))
    return ranked(verdicts) or ranked(_by_numbers_alone(profile, free))


def _reason_in_title(top: Phrase, unknown_words: set[str]) -> Reason:
    says_depth, is_clear = top.has(_DEPTH), top.head in _CLEAR_ENDS[0]
    if says_depth:
        return Reason("their titles name two depths", HINT if unknown_words else DECISIVE + HINT)
    # The numbers of clay_min and clay_max are in order as well, so such titles count against.
    return Reason("their titles name two ends", GOOD + HINT if is_clear and not unknown_words else -HINT)


def _depths_in(profile: ColumnProfile) -> Floats:
    """The numbers without their units and their signs, as some sheets count down from zero."""
    if len(profile.filled_numbers) == profile.filled_count:
        return np.abs(profile.numbers)
    bare = profile.cells.str.replace(r"^[<>]|[ a-z+]+$", "", regex=True).str.replace(",", ".")
    return np.abs(pd.to_numeric(bare, errors="coerce").to_numpy(float))


def _reasons_in_numbers(top: ColumnProfile, bottom: ColumnProfile) -> list[Reason]:
    tops, bottoms = _depths_in(top), _depths_in(bottom)
    is_deeper = (bottoms >= tops) | (top.numbers < 0)  # litter lies above zero
    if 2 * is_deeper.sum() <= np.isfinite(tops + bottoms).sum():
        return [Reason("the second is not the deeper", -HINT)]
    reasons = [Reason("the second is the deeper", HINT)]
    continues = (tops[1:] == bottoms[:-1]) & (bottoms[1:] > tops[1:]) & (bottoms[:-1] > tops[:-1])
    starts_anew = tops[1:] == 0
    if continues.any() and (tops == 0).any() and (continues | starts_anew).mean() > MOST:
        reasons.append(Reason("each layer starts where the one above it ends", GOOD + HINT))
    return reasons


def _by_numbers_alone(profile: TableProfile, free: Collection[int]) -> list[Verdict]:
    """Two neighbours whose numbers stack up as layers do, under any titles."""
    titled = [profile[column] for column in sorted(free)[:_MOST_UNTITLED_TRIED] if profile[column].title.text]
    verdicts = []
    for top, bottom in pairwise(titled):
        if bottom.column == top.column + 1 and top.starts_like(r"^-?\d") and "0" in top.texts:
            reasons = (*_reasons_in_numbers(top, bottom), Reason("their titles do not say so", -HINT))
            verdicts.append(Verdict(TOP_AND_BOTTOM, (top.column, bottom.column), reasons))
    return verdicts


def holds_ranges(profile: ColumnProfile) -> bool:
    """Whether at least half of its texts are ranges such as 0-30 or 100+."""
    ranges = [text for text in profile.texts if _IS_RANGE.search(text)]
    return 2 * len(ranges) >= len(profile.texts) and any(re.match(r"[-−+>]? ?\d", text) for text in ranges)


def single_depths(profile: TableProfile, free: Collection[int]) -> list[Verdict]:
    """The columns that may each hold a whole depth, as a range or as the depth of a point, the best first."""
    verdicts = []
    for column in free:
        cells = profile[column]
        if phrase := _phrase(cells.title, _DEPTH) or _phrase(cells.title, _LAYER):
            verdicts.append(_titled_depth(cells, phrase))
        elif (
            cells.title.text
            and _OF_SOMETHING_ELSE.isdisjoint(_words(cells.title))
            and cells.starts_like(_IS_RANGE_IN_CM)
        ):
            verdicts.append(Verdict(RANGE, (column,), (Reason("it holds ranges in cm", GOOD + HINT),)))
        elif cells.seems_like(_IS_BARE_RANGE) and any(re.match(r"0\D", text) for text in cells.texts):
            verdicts.append(_untitled_ranges(cells))
    return ranked(verdicts)


def _untitled_ranges(cells: ColumnProfile) -> Verdict:
    """Classes of slope start at 0 as well, so only a unit of depth makes these likely."""
    reasons = [Reason("it holds ranges from 0", HINT)]
    if not _OF_SOMETHING_ELSE.isdisjoint(_words(cells.title)) or cells.title.unit not in (None, "", "cm", "m", "in"):
        reasons.append(Reason("its title is of something else", RULED_OUT))
    elif cells.title.unit == "cm":
        reasons.append(Reason("its title says cm", GOOD))
    return Verdict(RANGE, (cells.column,), tuple(reasons))


def _titled_depth(cells: ColumnProfile, phrase: Phrase) -> Verdict:
    says_depth = phrase.head in _DEPTH
    is_clear = not _unknown_words(phrase, cells.title)
    in_title = Reason(f"its title speaks of a {'depth' if says_depth else 'layer'}", GOOD if is_clear else HINT)
    columns = (cells.column,)
    if holds_ranges(cells):
        return Verdict(RANGE, columns, (in_title, Reason("it holds ranges", GOOD)))
    may_be_a_height_or_profile = phrase.head in ("z", "prof") and cells.title.unit != "cm"
    if not (cells.texts and is_clear) or may_be_a_height_or_profile:
        return Verdict(RANGE, columns, (Reason("it holds no depths", RULED_OUT),))
    if says_depth and cells.is_numeric:
        return Verdict(POINT, columns, (in_title, Reason("it holds single numbers", HINT)))
    return Verdict(RANGE, columns, (in_title, Reason("it holds no ranges such as 0-30", -HINT)))


def is_a_name(cell: str) -> bool:
    """Whether a cell names a depth, as Topsoil and D1 do, and does not state one."""
    return bool(re.fullmatch(r"[^\W\d_]\D*\d?", cell))


def holds_names_of_depths(cells: ColumnProfile) -> bool:
    """Whether a column has a few names such as Topsoil. The clearer its title, the vaguer they may be."""
    keys = set(map(key_of, cells.texts))
    if not 0 < len(keys) <= _MOST_NAMES or not all(map(is_a_name, keys)):
        return False
    phrase = _phrase(cells.title, _DEPTH - {"z", "prof"})
    if phrase and not _unknown_words(phrase, cells.title) - _OF_A_NAME:
        return True
    says_layer = bool(_phrase(cells.title, _LAYER))
    return all(_LAYER_NAME.fullmatch(key) or (says_layer and _PLACE_IN_DEPTH.fullmatch(key)) for key in keys)


def designations(profile: TableProfile, free: Collection[int]) -> list[Verdict]:
    """The columns that may hold the horizons' names, the best first."""
    verdicts = []
    for column in free:
        cells = profile[column]
        phrase = _phrase(cells.title, _HORIZON | {"layer", "designation", "desgn"})
        is_titled = phrase is not None and not phrase.besides(_OF_A_NAME | _HORIZON)
        if not (is_titled or column < _MOST_UNTITLED_TRIED) or not cells.texts:
            continue
        reasons = []
        if phrase and is_titled:
            is_plain = phrase.head in ("horizon", "hz") and not phrase.besides({"name"})
            reasons.append(Reason("its title speaks of a horizon", DECISIVE if is_plain else HINT))
        if cells.share_matching(_IS_DESIGNATION) > 0.5:
            reasons.append(Reason("it holds names such as Ap and Bt", GOOD if reasons else _weight_untitled(cells)))
        elif cells.is_numeric:
            continue
        verdicts.append(Verdict(DESIGNATION, (column,), tuple(reasons)))
    return ranked(verdicts)


def _weight_untitled(cells: ColumnProfile) -> int:
    """Treatments are called A, B and C too, but not Bt or BC."""
    has_a_and_b = {"A", "B"} <= {text.lstrip("0123456789")[:1] for text in cells.texts}
    return GOOD + HINT if has_a_and_b and cells.share_matching("^.?[A-Z][A-Za-z]") else 0
