"""Splitting a title into words, and telling the words that say what a column is from those that qualify it."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from functools import lru_cache

_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|(?<=\D)(?=\d)|(?<=\d)(?=\D)")
_LONGEST_RUN = 30


def word_set(text: str) -> frozenset[str]:
    """The words of a text, which is how the judges write their lists."""
    return frozenset(text.split())


@lru_cache(maxsize=32_768)
def split_words(text: str, vocabulary: frozenset[str] = frozenset()) -> tuple[str, ...]:
    """A title's words in lower case and without accents. A run of letters is split if all its parts are known words.

    >>> split_words("UTM_E_ZONE32N"), split_words("HorizonTop")
    (('utm', 'e', 'zone', '32', 'n'), ('horizon', 'top'))
    >>> split_words("POINTID.pHKCl", frozenset({"point", "id", "ph", "kcl"}))
    ('point', 'id', 'ph', 'kcl')
    """
    letters = "".join(sign for sign in unicodedata.normalize("NFKD", text) if not unicodedata.combining(sign))
    words: list[str] = []
    for run in re.findall(r"[^\W_]+|#", letters):
        if known_parts := _known_parts(run.lower(), vocabulary):
            words += known_parts
            continue
        for piece in _WORD_BREAK.sub(" ", run).lower().split():
            words += _known_parts(piece, vocabulary) or [piece]
    return tuple(words)


@lru_cache(maxsize=32_768)
def _known_parts(run: str, vocabulary: frozenset[str]) -> tuple[str, ...]:
    """The fewest known words that spell a run of letters, or none. At most one is a single letter, as in `xcoord`."""
    if run in vocabulary:
        return (run,)
    if len(run) > _LONGEST_RUN:
        return ()
    splits = [
        (run[:end], *rest)
        for end in range(len(run) - 1, 0, -1)
        if run[:end] in vocabulary and (rest := _known_parts(run[end:], vocabulary))
    ]
    return min((split for split in splits if sum(len(word) == 1 for word in split) <= 1), key=len, default=())


@dataclass(frozen=True)
class Phrase:
    """A title as read for one meaning: the `head` that says it, and the other words."""

    head: str
    qualifiers: tuple[str, ...]

    def has(self, words: Collection[str]) -> bool:
        """Whether any qualifier is one of these."""
        return any(word in words for word in self.qualifiers)

    def besides(self, words: Collection[str]) -> tuple[str, ...]:
        """The qualifiers that are not among these."""
        return tuple(word for word in self.qualifiers if word not in words)


def phrase_of(words: tuple[str, ...], heads: Collection[str]) -> Phrase | None:
    """The words around the longest of them that is one of the `heads`, or None if there is no such word.

    >>> phrase_of(("lat", "site"), {"lat", "latitude"})
    Phrase(head='lat', qualifiers=('site',))
    """
    head = max((word for word in words if word in heads), key=len, default=None)
    if head is None:
        return None
    position = words.index(head)
    return Phrase(head, words[:position] + words[position + 1 :])
