"""Reading from a title whether its column holds ids, and of what."""

import re
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache

from bis.formats.cells.titles import Title
from bis.formats.finder.title_words import split_words, word_set
from bis.formats.finder.verdicts import GOOD, HINT, Reason


class Named(IntEnum):
    """What a column of ids names. The later in this list, the better it serves as a site's id."""

    ROW = 0
    GROUP = 1
    LAYER = 2
    UNKNOWN = 3
    UNSTATED = 4
    SAMPLE = 5
    SITE = 6


_SITES_FINEST_FIRST = (  # noqa: SIM905
    "profile prof profiel profil perfil pedon ped point pt punt punkt punto ponto waypoint borehole bore boring hole "
    "auger sondage pit plot subplot quadrat parcela placette core station location loc locatie standort site sitio"
).split()
"""Of two columns that are otherwise as good, the one with the earlier word is the id."""
_WORDS_BY_NAMED = {
    Named.SITE: frozenset(_SITES_FINEST_FIRST),
    Named.SAMPLE: word_set("sample samp smp specimen monster probe echantillon muestra amostra bag barcode ssn lab"),
    Named.LAYER: word_set("layer lay horizon hor hz hzn scan spectrum"),
    Named.GROUP: word_set(
        "farm field paddock block transect line cluster treatment rep replicate producer farmer grower owner project "
        "study dataset campaign country state county region batch method"
    ),
    Named.ROW: word_set("row record index fid oid gid object objectid"),
}
_NAMED_BY_WORD = {word: named for named, words in _WORDS_BY_NAMED.items() for word in words}
_ONLY_OF_IDS = word_set("id ids iid uid uuid key identifier ident")
"""Any thing has a code, a name or a number, and so `landuse_code` says less than `GIS_ID`."""
_OF_IDS = _ONLY_OF_IDS | word_set("code name naam nom no nr num number nummer numero label ref #")
_FILLERS = word_set("soil sampling user u unique grid gps of the")
_VOCABULARY = frozenset(_NAMED_BY_WORD) | _OF_IDS | _FILLERS


@dataclass(frozen=True)
class IdTitle:
    """What a title says of its ids."""

    named: Named
    word: str
    """The word for what is named, or ''."""
    says_id: bool
    """It has a word such as id or code, unlike `plot` and `farm`."""
    is_clear: bool
    """It has no other words, unlike `old_plot_no`."""

    @property
    def reason(self) -> Reason:
        """What the title is worth as evidence."""
        if self.is_clear and self.named in (Named.SITE, Named.SAMPLE, Named.LAYER):
            return Reason(f"its title names a {self.named.name.lower()}", GOOD)
        return Reason("its title speaks of ids", HINT)

    @property
    def rank(self) -> tuple[bool, Named, int, bool]:
        """Greater for the title that is likelier that of the site's id."""
        coarseness = _SITES_FINEST_FIRST.index(self.word) if self.named is Named.SITE else 0
        return self.is_clear, self.named, -coarseness, self.says_id


@lru_cache(maxsize=32_768)
def id_title(title: Title) -> IdTitle | None:
    """What a title says of its ids, or None if it speaks of something else, as `plot_size` and `soil_code` do.

    >>> from bis.formats.cells.titles import read_title
    >>> [id_title(read_title(text)).named.name for text in ("POINTID", "producer_id", "id.layer", "SOURCEID")]
    ['SITE', 'GROUP', 'LAYER', 'UNKNOWN']
    """
    words = split_words(title.text, _VOCABULARY)
    ends_in_id = bool(re.search(r"[A-Z]{4}ID$", title.text))  # as SOURCEID does, and GRID does not
    says_id = ends_in_id or not _OF_IDS.isdisjoint(words)
    says_only_id = ends_in_id or not _ONLY_OF_IDS.isdisjoint(words)
    other_words = [word for word in words if word not in _VOCABULARY and not word.isdigit()]
    word = next((word for word in reversed(words) if word in _NAMED_BY_WORD), "")  # the last, as in sample_point
    if title.depth or (title.unit and not says_id):
        return None
    if not word:
        if says_only_id or (says_id and len(words) == 1):
            return IdTitle(Named.UNKNOWN if other_words else Named.UNSTATED, "", True, not other_words)
        return None
    needs_a_word_for_id = other_words or _NAMED_BY_WORD[word] is Named.LAYER or word == "lab"
    is_of_a_class = not says_only_id and not {"type", "class", "status"}.isdisjoint(words)
    if (needs_a_word_for_id and not says_id) or is_of_a_class:
        return None
    return IdTitle(_NAMED_BY_WORD[word], word, says_id, not other_words)


def names_sites(title: Title) -> bool:
    """Whether a title clearly names a site, a profile, a plot or the like."""
    ids = id_title(title)
    return bool(ids and ids.is_clear and ids.named is Named.SITE)
