"""Judging which two columns hold the position. An x goes with the y whose title has the same qualifiers."""

from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bis.formats.cells.angles import IS_ANGLE
from bis.formats.cells.titles import Title
from bis.formats.finder.column_profiles import MOST, ColumnProfile, TableProfile
from bis.formats.finder.id_titles import id_title
from bis.formats.finder.title_words import Phrase, phrase_of, split_words, word_set
from bis.formats.finder.verdicts import DECISIVE, GOOD, HINT, RULED_OUT, Reason, Sureness, Verdict, ranked

IN_DEGREES, ON_A_GRID = "position in degrees", "position on a grid"
ANGLE_HEADS = (
    word_set("lon long lng longitude longitud longitudine lengtegraad langengrad"),
    word_set("lat latitude latitud latitudine breedtegraad breitengrad"),
)
_GRID_HEADS = (
    word_set("x easting eastings rechtswert e east este oost"),
    word_set("y northing northings hochwert n north norte noord"),
)
_COMPASS_POINTS = word_set("e east este oost n north norte noord")
"""They name a coordinate only beside a word such as UTM, or above fitting numbers. N is also nitrogen."""
_REPEATS_THE_AXIS = (word_set("x e w ew east west easting"), word_set("y n s ns north south northing"))
ANGLE_PARTS = {
    "degrees": word_set("d dd deg degree degrees g grad graden"),
    "minutes": word_set("m mm min mins minute minutes minuten"),
    "seconds": word_set("s ss sec secs second seconds seconden sekunden"),
    "side": word_set("h hem hemi hemisphere dir direction ns ew ref side"),
}
_OF_THE_NOTATION = ANGLE_PARTS["degrees"] | word_set(
    "coord coords coordinate coordinates coordinaat dec decimal dms in m km ft feet meter meters metre metres geometry "
    "utm mga zone epsg wgs etrs nad gda agd ed sirgas rd new bng british national grid"
)
_OF_THE_SITE = word_set(
    "site point pt plot profile pedon core pit sample sampling location loc position pos gps gnss geo std actual of"
)
_OF_SOMETHING_ELSE = word_set(
    "error err accuracy acc precision uncertainty sd stdev var offset diff delta shift resolution res size max "
    "id source method unit units flag county country region centroid"
)
_SIGNS = str.maketrans({"'": " min ", "′": " min ", '"': " sec ", "″": " sec "})
_VOCABULARY = frozenset().union(
    *ANGLE_HEADS, *_GRID_HEADS, *_REPEATS_THE_AXIS, *ANGLE_PARTS.values(), _OF_THE_NOTATION, _OF_THE_SITE
)
_LEAST_GRID_COORDINATE_M = 10_000
"""National grids and UTM have their origins far from the land that they cover."""
_IS_FINE_DEGREES = r"^-?\d{1,3}[.,]\d{4}"
_IS_ON_A_GRID = r"^-?\d{5,7}(?:[.,]\d+)?$"
_MOST_UNTITLED_TRIED = 40
_SAYS_ONLY_THAT = Reason("their titles name the axes and nothing else", DECISIVE)


class _Axis(NamedTuple):
    """A column whose title may name one axis."""

    profile: ColumnProfile
    meaning: str
    phrase: Phrase


def words_in(title: Title) -> tuple[str, ...]:
    """A title's words, as far as they can be about a position."""
    return split_words(title.text.translate(_SIGNS), _VOCABULARY)


def positions(profile: TableProfile, free: Collection[int], prefers_degrees: bool = False) -> list[Verdict]:
    """The pairs of columns, x first, that may be the position, the best first. One that is mostly empty gives way."""
    xs, ys = ([axis for column in free if (axis := _as_axis(profile[column], number))] for number in (0, 1))
    pairs = [(x, y) for x in xs for y in ys if x.meaning == y.meaning and x.profile is not y.profile]
    verdicts = ranked([_judged(x, y) for x, y in sorted(pairs, key=_wordiness)]) or _with_hemispheres(profile, free)
    preferred = IN_DEGREES if prefers_degrees else ON_A_GRID
    most_filled = max((profile[verdict.column].filled_count for verdict in verdicts), default=0)
    verdicts = [verdict for verdict in verdicts if profile[verdict.column].filled_count >= most_filled / 2]
    verdicts.sort(key=lambda verdict: (-verdict.sureness, not _is_plain(verdict), verdict.meaning != preferred))
    if verdicts and not _is_plain(verdicts[0]):
        rivals = [verdict for verdict in verdicts if verdict.meaning == verdicts[0].meaning and verdict.is_sure]
        if len(rivals) > 1:
            # A study area's position is repeated for each of its profiles, whose own positions tell them apart.
            finest = max(rivals, key=lambda verdict: _place_count(profile, verdict))
            is_much_finer = MOST * _place_count(profile, finest) > _place_count(profile, rivals[0])
            best = finest if is_much_finer else rivals[0]
            verdicts.remove(best)
            verdicts.insert(0, best.doubted("another pair of columns may be meant"))
    return verdicts


def _place_count(profile: TableProfile, verdict: Verdict) -> int:
    return len(np.unique(profile.keys(verdict.columns)))


def by_numbers(profile: TableProfile, free: Collection[int]) -> list[Verdict]:
    """Two neighbours whose numbers look like a position, under any titles. Degrees come in each order that fits."""
    columns = [profile[column] for column in sorted(free)[:_MOST_UNTITLED_TRIED]]
    columns = [cells for cells in columns if cells.title.text and not id_title(cells.title)]
    verdicts = []
    for first, second in pairwise(columns):
        if second.column != first.column + 1:
            continue
        if first.seems_like(_IS_ON_A_GRID) and second.seems_like(_IS_ON_A_GRID):
            reason = Reason("they hold numbers as large as those of a map's grid", HINT)
            verdicts.append(Verdict(ON_A_GRID, (first.column, second.column), (reason,)))
        elif first.seems_like(_IS_FINE_DEGREES) and second.seems_like(_IS_FINE_DEGREES):
            verdicts += [
                Verdict(IN_DEGREES, (x.column, y.column), (Reason("they hold numbers like degrees", HINT),))
                for x, y in ((first, second), (second, first))
                if x.share_within(-180, 180) > MOST and y.share_within(-90, 90) > MOST
                if min(x.share_within(-1, 1), y.share_within(-1, 1)) < MOST  # as fractions are
            ]
    return verdicts


def _wordiness(pair: tuple[_Axis, _Axis]) -> tuple[bool, bool, bool, bool, int]:
    """Of equally good pairs, a layer's own points come first, and then those with alike and short titles."""
    x, y = (axis.phrase for axis in pair)
    return not x.has({"geometry"}), x.qualifiers != y.qualifiers, x.head != "x", y.head != "y", len(x.qualifiers)


def _is_plain(verdict: Verdict) -> bool:
    return _SAYS_ONLY_THAT in verdict.reasons


def _as_axis(profile: ColumnProfile, axis: int) -> _Axis | None:
    words = words_in(profile.title)
    is_angle = any(word in heads for word in words for heads in ANGLE_HEADS)
    phrase = phrase_of(words, (ANGLE_HEADS if is_angle else _GRID_HEADS)[axis])
    if phrase is None or phrase.has(_OF_SOMETHING_ELSE) or profile.title.depth:
        return None
    qualifiers = phrase.besides(_REPEATS_THE_AXIS[axis]) if is_angle else phrase.qualifiers
    if is_angle and any(word in ANGLE_PARTS[part] for word in qualifiers for part in ("minutes", "seconds", "side")):
        return None
    return _Axis(profile, IN_DEGREES if is_angle else ON_A_GRID, Phrase(phrase.head, qualifiers))


def _telling_words(phrase: Phrase) -> set[str]:
    """The qualifiers that say of what the position is. A number or a letter is part of a CRS, as in zone 32N."""
    has_number = any(word.isdigit() for word in phrase.qualifiers)
    return {word for word in phrase.besides(_OF_THE_NOTATION) if not (word.isdigit() or (has_number and len(word) < 2))}


def _judged(x: _Axis, y: _Axis) -> Verdict:
    columns = (x.profile.column, y.profile.column)
    x_words, y_words = _telling_words(x.phrase), _telling_words(y.phrase)
    is_bare_compass_point = x.phrase.head in _COMPASS_POINTS and not x.phrase.has(_OF_THE_NOTATION - {"m", "g", "d"})
    if not (x_words or y_words or is_bare_compass_point):
        return Verdict(x.meaning, columns, (_SAYS_ONLY_THAT,))
    are_alike = x_words == y_words
    reasons = [Reason("their titles name the axes", GOOD if are_alike and not is_bare_compass_point else HINT)]
    is_of_the_site = (x_words | y_words) <= _OF_THE_SITE
    if is_of_the_site:
        reasons.append(Reason("speak of nothing but the site", HINT))
    if x.meaning == IN_DEGREES:
        reasons += _reasons_for_angles(x.profile, y.profile)
    else:
        reasons.append(_reason_for_a_grid(x.profile, y.profile, is_of_the_site and not is_bare_compass_point))
    return Verdict(x.meaning, columns, tuple(reasons), Sureness.SURE if are_alike else Sureness.LIKELY)


def _holds_angles(profile: ColumnProfile, most_degrees: int) -> bool:
    """Whether it has decimal degrees, written angles, or a receiver's degrees and minutes in one number."""
    if profile.share_within(-most_degrees, most_degrees) > MOST or profile.share_matching(IS_ANGLE) > MOST:
        return True
    degrees, minutes = np.divmod(np.abs(profile.filled_numbers), 100)
    return bool(len(degrees) and (degrees <= most_degrees).all() and (minutes < 60).all())


def _reasons_for_angles(longitudes: ColumnProfile, latitudes: ColumnProfile) -> list[Reason]:
    if not (_holds_angles(longitudes, 360) and _holds_angles(latitudes, 90)):
        are_numbers = longitudes.is_numeric and latitudes.is_numeric
        return [Reason("they hold no degrees", 0 if are_numbers else RULED_OUT)]
    are_neighbours = abs(longitudes.column - latitudes.column) == 1
    return [Reason("they hold degrees", HINT), *([Reason("stand side by side", HINT)] if are_neighbours else [])]


def _reason_for_a_grid(x: ColumnProfile, y: ColumnProfile, is_well_titled: bool) -> Reason:
    """The titles alone are not enough, as R and pandas call the twins of a join `clay.x` and `clay_y`."""
    if not (len(x.filled_numbers) and len(y.filled_numbers)):
        return Reason("they hold no numbers", RULED_OUT)
    if min(np.median(np.abs(axis.filled_numbers)) for axis in (x, y)) >= _LEAST_GRID_COORDINATE_M:
        return Reason("they hold numbers as large as those of a map's grid", HINT)
    return Reason("their numbers are small", 0 if is_well_titled else RULED_OUT)


def _with_hemispheres(profile: TableProfile, free: Collection[int]) -> list[Verdict]:
    """The columns of angles that end in E or W, and in N or S, under any title."""
    columns = []
    for letters in ("EW", "NS"):
        pattern = rf"^\d+[°º.,]\s?\d.*[{letters}]$"
        ending_so = (column for column in free if profile.table.header[column] and profile[column].starts_like(pattern))
        if (column := next(ending_so, None)) is None:
            return []
        columns.append(column)
    return [Verdict(IN_DEGREES, tuple(columns), (Reason("they hold angles with their hemispheres", GOOD + HINT),))]
