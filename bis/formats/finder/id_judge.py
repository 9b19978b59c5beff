"""Judging which columns name the sites or the samples. A site's id has one position, and each layer once."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from bis.formats.finder.column_profiles import MOST, ColumnProfile, TableProfile
from bis.formats.finder.id_titles import IdTitle, Named, id_title
from bis.formats.finder.verdicts import GOOD, HINT, RULED_OUT, Reason, Sureness, Verdict, ranked
from bis.stats.arrays import Integers

SITE_ID, SAMPLE_ID = "site's id", "sample's id"
_MOST_ID_PARTS = 3
_MOST_PARTS_TRIED = 6
_MOST_UNTITLED_TRIED = 15
_MOST_BY_CHANCE = 3
_IS_CODE = r"^[^\W\d][\w./-]*\d[\w./-]*$|^\d[\w./-]*[A-Za-z][\w./-]*$"
_IS_FILE_NAME = r"\S\.[A-Za-z]{3}$|[A-Za-z].*\.\d{1,4}$"
_REPEATS_LAYERS = Reason("it has several rows for one depth and date", -HINT)


def count_of(*keys: Integers) -> int:
    """The number of different combinations of some keys, each (n,)."""
    return len(pd.DataFrame(dict(enumerate(keys))).drop_duplicates())


@dataclass(frozen=True)
class Rows:
    """What else is known of the rows, as the columns that tell it."""

    profile: TableProfile
    place: Sequence[int]
    depth: Sequence[int]
    measurement: Sequence[int]
    """The depth, date, analyte and whatever else may give one site several rows."""


class _Naming:
    """How the names in some columns go together with the places and the layers."""

    def __init__(self, rows: Rows, columns: Sequence[int]) -> None:
        profile = rows.profile
        names, places = profile.keys(columns, written_once=True), profile.keys(rows.place, written_once=True)
        depths, measurements = profile.keys(rows.depth), profile.keys(rows.measurement)
        first_places = pd.Series(places).groupby(names).transform("first").to_numpy()
        self.odd_share = float(np.mean((names < 0) | (places != first_places)))
        """The share of the rows without a name, or with that of another place."""
        self.name_count, self.place_count = count_of(names[names >= 0]), count_of(places)
        self.repeated_share = 1 - count_of(names, measurements) / len(names)
        self.has_profiles = count_of(names, depths) > count_of(names)
        is_a_layer_each = not self.has_profiles and count_of(places, depths) > MOST * self.name_count
        self.splits_profiles = bool(rows.place) and is_a_layer_each and self.place_count < MOST * self.name_count

    @property
    def keeps_to_its_place(self) -> bool:
        """A few odd rows are faults for the load to tell."""
        return self.odd_share < 1 - MOST


def site_ids(rows: Rows, free: Collection[int]) -> list[Verdict]:
    """The columns, alone or together, that may name the sites, the best first."""
    if not len(rows.profile.table):
        return []
    titles = {column: ids for column in sorted(free) if (ids := id_title(rows.profile[column].title))}
    titles = {column: ids for column, ids in titles.items() if rows.profile[column].texts}
    candidates = sorted(titles, key=lambda column: titles[column].rank, reverse=True)
    verdicts = [
        _judged(rows, (column,), titles[column].reason, titles[column].named)
        for column in candidates
        if titles[column].named >= Named.UNKNOWN
    ]
    verdicts += _first_column(rows, set(free) - titles.keys())
    of_samples = [verdict for verdict in verdicts if _named(titles, verdict) is Named.SAMPLE]
    of_sites = [verdict for verdict in verdicts if verdict not in of_samples]
    if not any(verdict.sureness >= Sureness.LIKELY and not repeats_layers(verdict) for verdict in of_sites):
        has_sample_ids = any(verdict.sureness >= Sureness.LIKELY for verdict in of_samples)
        of_sites += _composites(rows, titles, needs_a_site_word=has_sample_ids)
    if not any(verdict.sureness >= Sureness.LIKELY for verdict in (*of_sites, *of_samples)):
        of_sites += _codes_of_places(rows, set(free) - titles.keys() - {0})
    titled_as_sites = [verdict for verdict in ranked(of_sites) if _named(titles, verdict) is Named.SITE]
    if titled_as_sites and titled_as_sites[0].sureness >= Sureness.LIKELY:
        of_samples = [verdict.doubted("another column names the sites", Sureness.POSSIBLE) for verdict in of_samples]
    return sorted(ranked([*of_sites, *of_samples]), key=lambda verdict: (-verdict.sureness, repeats_layers(verdict)))


def _named(titles: dict[int, IdTitle], verdict: Verdict) -> Named:
    if len(verdict.columns) > 1:
        return Named.SITE
    return titles[verdict.column].named if verdict.column in titles else Named.UNKNOWN


def repeats_layers(verdict: Verdict) -> bool:
    """Whether many rows would be replicates under this id."""
    return _REPEATS_LAYERS in verdict.reasons


def _judged(rows: Rows, columns: tuple[int, ...], in_title: Reason, named: Named) -> Verdict:
    naming = _Naming(rows, columns)
    if not naming.keeps_to_its_place or (naming.splits_profiles and named is not Named.SITE):
        return Verdict(SITE_ID, columns, (Reason("it does not name places", RULED_OUT),))
    reasons = [in_title]
    if rows.place:
        reasons.append(Reason("each name has one position", HINT))
        if naming.place_count > MOST * naming.name_count:
            reasons.append(Reason("each position has one name", HINT))
    elif naming.has_profiles and naming.repeated_share < 1 - MOST:
        reasons.append(Reason("the rows of each name form a profile", GOOD))
    if naming.repeated_share > 1 - MOST:
        reasons.append(_REPEATS_LAYERS)
    verdict = Verdict(SITE_ID, columns, tuple(reasons))
    if naming.odd_share:
        return verdict.doubted("some rows lack it or lie elsewhere")
    if naming.repeated_share and not repeats_layers(verdict):
        return verdict.doubted("some of its rows have the same depth and date")
    return verdict


def _first_column(rows: Rows, untitled: Collection[int]) -> list[Verdict]:
    """Most tables start with their ids, whatever those are called."""
    cells = rows.profile[0]
    if 0 not in untitled or not cells.title.text or cells.title.unit:
        return []
    if cells.share_matching(_IS_CODE) > MOST or (not rows.place and rows.depth and cells.texts):
        return [_judged(rows, (0,), Reason("it is the first column", HINT), Named.UNKNOWN)]
    return []


def _codes_of_places(rows: Rows, untitled: Collection[int]) -> list[Verdict]:
    """The columns that have one code for each position and one position for each code, under any title."""
    verdicts = []
    for column in sorted(untitled)[:_MOST_UNTITLED_TRIED] if rows.place else ():
        cells = rows.profile[column]
        if cells.seems_like(_IS_CODE) and not cells.title.unit:
            naming = _Naming(rows, [column])
            # Among a few rows, any column has a text for each by chance.
            if not naming.odd_share and naming.name_count == naming.place_count > _MOST_BY_CHANCE:
                verdicts.append(_judged(rows, (column,), Reason("it holds codes", HINT), Named.UNKNOWN))
    return verdicts


def _composites(rows: Rows, titles: dict[int, IdTitle], needs_a_site_word: bool) -> list[Verdict]:
    """The fewest columns that name the sites together, as a plot and a subplot do. A farm and a field may too."""
    parts = [column for column, ids in titles.items() if ids.named in (Named.SITE, Named.GROUP, Named.SAMPLE)]
    parts = [column for column in parts if not rows.profile[column].is_unique][:_MOST_PARTS_TRIED]
    name_places = {column for column in parts if _Naming(rows, [column]).keeps_to_its_place}
    for size in range(2, _MOST_ID_PARTS + 1):
        for columns in combinations(parts, size):
            if needs_a_site_word and all(titles[column].named is not Named.SITE for column in columns):
                continue
            # A replicate or a sample makes a site of its own only if it has a position of its own.
            added = columns[1:] if columns[0] in name_places else columns
            if name_places.intersection(columns) and any(titles[column].named is not Named.SITE for column in added):
                continue
            verdict = _judged(rows, columns, Reason("no column names the sites alone", GOOD), Named.UNKNOWN)
            if verdict.weight > 0 and not repeats_layers(verdict):
                reasons = (verdict.reasons[0], Reason("together they tell the places and the rows apart", HINT))
                return [Verdict(SITE_ID, columns, reasons, Sureness.LIKELY)]
    return []


@dataclass(frozen=True)
class Objection:
    """Why a column with the usual title of an id may not be the site's."""

    text: str
    names_groups: bool = False
    repeats_layers: bool = False


def objection_to(rows: Rows, column: int) -> Objection | None:
    """What speaks against a column as the id, beyond a few faulty rows."""
    naming = _Naming(rows, [column])
    names_groups = 2 * naming.name_count <= naming.place_count and naming.place_count - naming.name_count > 1
    if names_groups and not naming.keeps_to_its_place:
        return Objection("has its names at several places each", names_groups=True)
    if naming.splits_profiles and naming.place_count > 1:
        return Objection("has another name for each layer at one position")
    if naming.repeated_share > 1 - MOST:
        return Objection("has several rows for one depth and date", repeats_layers=True)
    return None


def best_titled(profiles: Sequence[ColumnProfile]) -> int | None:
    """Where a site needs an id, the column whose title is clearly that of a site or a sample, or else `name`."""
    titles = {cells.column: ids for cells in profiles if (ids := id_title(cells.title))}
    clear = [column for column, ids in titles.items() if ids.is_clear and ids.named >= Named.SAMPLE]
    clear = [column for column in clear if titles[column].word != "lab"]
    just_names = (cells.column for cells in profiles if cells.title.key == "name")
    return max(clear, key=lambda column: titles[column].rank) if clear else next(just_names, None)


def joining_ids(sites: TableProfile, layers: TableProfile) -> list[Verdict]:
    """The columns of a table of layers that have a namesake among the sites, and so may join the two."""
    verdicts = []
    for cells in layers:
        namesakes = sites.table.matches(cells.title.text) if cells.title.text else []
        if len(namesakes) != 1 or not cells.texts:
            continue
        site_names = sites.table.cells[namesakes[0]]
        tells_sites_apart = 2 * len(sites[namesakes[0]].texts) > sites[namesakes[0]].filled_count
        if tells_sites_apart and cells.cells[cells.cells != ""].isin(site_names).mean() > MOST:
            ids = id_title(cells.title)
            reasons = [Reason("nearly every layer names a site in it", GOOD + HINT)]
            reasons += [ids.reason] if ids and ids.named >= Named.UNKNOWN else []
            verdicts.append(Verdict(SITE_ID, (cells.column,), tuple(reasons)))
    return ranked(verdicts)


def key_among_sites(sites: TableProfile, of_layers: ColumnProfile) -> int | None:
    """The one column of ids among the sites to which a column of the layers refers under another title."""
    names, layers_title = of_layers.cells[of_layers.cells != ""], id_title(of_layers.title)
    keys = []
    for cells in sites:
        ids = id_title(cells.title)
        if ids and layers_title and Named.SITE in (ids.named, layers_title.named) and cells.is_unique:
            keys += [cells.column] if names.isin(sites.table.cells[cells.column]).mean() > MOST else []
    return keys[0] if len(keys) == 1 else None


def referring_ids(sites: TableProfile, layers: TableProfile) -> list[int]:
    """The columns of a table of layers that have no namesake among the sites, and yet name most of those."""
    return [
        cells.column
        for cells in layers
        if id_title(cells.title) and not sites.table.matches(cells.title.text) and not cells.is_unique
        if 2 * layers.table.cells[cells.column].nunique() > len(sites.table)
        if key_among_sites(sites, cells) is not None
    ]


def _may_be_names(cells: ColumnProfile) -> bool:
    counts_the_rows = cells.is_whole and len(cells.numbers) > 1 and bool(np.median(np.diff(cells.numbers)) == 1)
    return counts_the_rows or not cells.title.text or not cells.is_numeric or cells.share_matching(_IS_CODE) > MOST


def sample_ids(profile: TableProfile, taken: Collection[int] = ()) -> list[Verdict]:
    """The columns that may name each row of a table without positions, the best first. Repeated scans share a name."""
    verdicts = []
    for cells in profile:
        if cells.column in taken or not cells.texts:
            continue
        ids = id_title(cells.title)
        if ids and ids.named is Named.GROUP:
            continue
        if ids:
            is_plain = ids.is_clear and ids.named in (Named.SAMPLE, Named.UNSTATED)
            reasons = [ids.reason, *([Reason("names nothing else", GOOD)] if is_plain else [])]
        elif cells.column == 0 and _may_be_names(cells):
            reasons = [Reason("it is the first column", HINT)]
        elif cells.is_unique and cells.share_matching(f"{_IS_CODE}|{_IS_FILE_NAME}") > MOST:
            reasons = [Reason("it holds codes or the names of files", HINT)]
        else:
            continue
        if cells.filled_count == len(cells.cells):
            reasons.append(Reason("every row has one", HINT))
        if cells.is_unique:
            reasons.append(Reason("no two rows have the same", HINT))
        verdicts.append(Verdict(SAMPLE_ID, (cells.column,), tuple(reasons)))
    return ranked(verdicts)
