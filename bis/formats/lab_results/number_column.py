"""Finding the column of the samples' numbers, by its cells and its title. A lab often has numbers of its own too."""

import re
from dataclasses import dataclass
from enum import IntEnum

from bis.errors import BisError, listing
from bis.formats.cells.date_titles import holds_dates, plain_words
from bis.formats.cells.numbers import is_missing
from bis.formats.cells.titles import key_of
from bis.formats.finder.depth_judge import speaks_of_depth
from bis.formats.finder.property_titles import property_named
from bis.formats.lab_results.known_samples import KnownSamples, plain_spelling
from bis.formats.sheets.mapping import OBVIOUS, Mapping
from bis.formats.tables.table import Table
from bis.messages import Option, WithCommand
from bis.soil.properties import Property

USUAL_TITLES = (
    *("aliquot", "sample", "sample_id", "sample_no", "sample_no.", "sample_nr", "sample_number", "sample_name"),
    *("sample_code", "client_id", "client_ref", "client_sample_id", "your_ref", "field_id", "lab_id", "lab_no"),
    *("barcode", "monster", "monsternummer", "monstercode", "probe", "probennummer", "échantillon", "muestra"),
)
"""These help to find the header."""
SITE_TITLES = ("site", "site_id", "site_name", "site_no", "site_code")
_SAMPLE = r"sample|specimen|monster|probe|echantillon|muestra|amostra|campione|barcode|\b(?:bag|label)\b"
_ID = r"\b(?:id|n[or]?|num|name|naam|nom)\b|num[bm]?ero?|code|\bref|ident|kenmerk|descri|omschrijving|bezeichnung"
_CLIENT = r"client|custom|\b(?:your|uw|ihre?|votre)\b|field|sender|submitter|extern|klant|opdrachtgever|veld|kunde"
_LAB = r"\blab(?!el)|\b(?:our|ons|onze|unsere?|notre|lims)\b|intern|analy[st]"
_SOMETHING_ELSE = (
    r"depth|diepte|tiefe|weight|mass|type|matrix|batch|\b(?:order|job|report|project|rep|dilution|lod|loq|limit|sd)\b"
)
_ROLES_OF_OTHER_NUMBERS = ("result_column", "replicate", "year", "month", "day")
_OTHER_KEYS = {
    *map(key_of, SITE_TITLES),
    *(key_of(title) for role in _ROLES_OF_OTHER_NUMBERS for title in OBVIOUS[role]),
    "layer",
    "interval",
}
_TEXTS_TRIED = 5000


class Claim(IntEnum):
    """How strongly a title says that its column has the numbers on our bags."""

    OF_SOMETHING_ELSE = 0
    LABS_OWN = 1
    NONE = 2
    ANY_ID = 3
    SAMPLE = 4
    CLIENTS = 5


@dataclass(frozen=True)
class Candidate:
    """A column with the claim of its title, and the counts of its different texts."""

    column: int
    claim: Claim
    text_count: int
    known_count: int
    may_be_chance: bool
    """Its known numbers are bare digits, as any count or measurement is."""


def claim_of(title: str) -> Claim:
    """What a title says."""
    words = plain_words(title)
    names_a_sample = re.search(_SAMPLE, words)
    if re.search(_SOMETHING_ELSE, words):
        return Claim.OF_SOMETHING_ELSE
    if re.search(_LAB, words):
        return Claim.LABS_OWN
    if "aliquot" in words or (re.search(_CLIENT, words) and (names_a_sample or re.search(_ID, words))):
        return Claim.CLIENTS
    if names_a_sample:
        return Claim.SAMPLE
    return Claim.ANY_ID if re.search(_ID, words) else Claim.NONE


def candidates_in(
    table: Table, mapping: Mapping, properties: dict[str, Property], samples: KnownSamples
) -> list[Candidate]:
    """The columns that could hold numbers: all but those of values, dates, depths and sites."""
    ignored = {column for name in mapping.ignore for column in table.matches(name)}
    candidates = []
    for column, title in enumerate(table.titles):
        claim, cells = claim_of(title.text), table.cells[column]
        is_of_values = title.is_bracketed or (claim <= Claim.NONE and (title.unit or property_named(title, properties)))
        if column in ignored or is_of_values or title.name_key in _OTHER_KEYS or speaks_of_depth(title):
            continue
        texts = cells[~is_missing(cells, mapping.missing)].drop_duplicates().head(_TEXTS_TRIED)
        known_texts = texts[samples.has(texts)]
        may_be_chance = bool(plain_spelling(known_texts).str.fullmatch(r"[0-9.]+").all())
        if may_be_chance and (claim == Claim.OF_SOMETHING_ELSE or holds_dates(title.text, cells)):
            continue
        if len(texts):
            candidates.append(Candidate(column, claim, len(texts), len(known_texts), may_be_chance))
    return candidates


def likeliest(candidates: list[Candidate]) -> Candidate | None:
    """Of the columns with many known numbers, that with the best title. Without any, one that is titled as samples."""
    if contenders := _contenders(candidates):
        return max(contenders, key=lambda candidate: (candidate.claim, candidate.known_count))
    titled = [candidate for candidate in candidates if candidate.claim >= Claim.SAMPLE]
    return max(titled, key=lambda candidate: (candidate.text_count > 1, candidate.claim), default=None)


def _contenders(candidates: list[Candidate]) -> list[Candidate]:
    """The columns with at least half as many known numbers as the one that has most."""
    credible = [
        candidate
        for candidate in candidates
        if candidate.claim >= Claim.SAMPLE
        or not candidate.may_be_chance
        or 2 * candidate.known_count > candidate.text_count
    ]
    most_known = max((candidate.known_count for candidate in credible), default=0)
    return [candidate for candidate in credible if 2 * candidate.known_count >= most_known > 0]


def _rivals_of(best: Candidate, candidates: list[Candidate]) -> list[Candidate]:
    """The columns that could as well be meant."""
    contenders = _contenders(candidates)
    rivals = []
    for other in candidates:
        if other in contenders:
            is_rival = other.claim == best.claim or (other.claim >= Claim.NONE and best.claim < Claim.CLIENTS)
            is_rival &= not (other.claim == Claim.NONE < best.claim and other.may_be_chance)
        else:  # a lab's running numbers may be those of other samples, while ours are mistyped or not yet stored
            has_better_title = other.claim > best.claim and other.claim >= Claim.SAMPLE
            is_rival = best.may_be_chance and has_better_title and 2 * other.text_count > best.text_count
        if is_rival and other != best:
            rivals.append(other)
    return rivals


def find_number_column(table: Table, mapping: Mapping, properties: dict[str, Property], samples: KnownSamples) -> int:
    """The column that the option `aliquot` names, or else the only one that can be meant."""
    if mapping.aliquot:
        return table.column(mapping.aliquot)
    candidates = candidates_in(table, mapping, properties, samples)
    best = likeliest(candidates)
    if best is None:
        name_it = "Name their column with " + Option("aliquot") + f", among: {listing(table.header, 30)}. "
        by_site = "Results by site and depth are loaded " + WithCommand("load points") + "."
        raise BisError(f"No column of {table.name} has the numbers of stored samples.", name_it + by_site)
    best_cells = table.cells[best.column]
    rivals = [rival for rival in _rivals_of(best, candidates) if not table.cells[rival.column].equals(best_cells)]
    if rivals:
        columns = [
            f"'{table.header[candidate.column]}' ({candidate.known_count:,} of {candidate.text_count:,} are known)"
            for candidate in (best, *rivals)
        ]
        raise BisError(
            f"Several columns of {table.name} could have the samples' numbers: {listing(columns)}.",
            "Name the one with the numbers on your bags with " + Option("aliquot") + ".",
        )
    return best.column
