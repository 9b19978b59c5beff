"""The stored samples, and the ways in which a lab's file may spell their numbers."""

from bisect import bisect_left
from collections.abc import Collection
from difflib import SequenceMatcher
from functools import cached_property

import pandas as pd

from bis.stats.arrays import Mask

COLUMNS = {
    "survey": "string",
    "site": "string",
    "number": "string",
    "observed_on": "date32",
    "date_precision": "string",
    "top_cm": "float64",
    "bottom_cm": "float64",
}
"""What is known of each sample, with the Arrow types."""
_LOOK_ALIKES = str.maketrans("oilszb", "011528", "-_./")
_NEIGHBOURS_EACH_WAY = 4
_LEAST_LIKENESS = 0.6
_MOST_SUGGESTIONS = 3
_LONGEST_NUMBER = 60


def plain_spelling(numbers: pd.Series) -> pd.Series:
    """Numbers without what a spreadsheet or a typist changes: case, spaces, the zeros of 007 and of 1001.0."""
    spellings = numbers.str.lower().str.replace("[\\s\xa0\u202f]+|^'", "", regex=True)
    spellings = spellings.str.replace("[−–—‐‑]", "-", regex=True)
    is_numeric = spellings.str.fullmatch(r"[0-9]+(?:[.,][0-9]+)?").to_numpy(bool, na_value=False)
    if is_numeric.any():
        digits = spellings[is_numeric].str.replace(",", ".").str.replace(r"^0+([0-9])", r"\1", regex=True)
        spellings[is_numeric] = digits.str.replace(r"(\.[0-9]*[1-9])0+$|\.0+$", r"\1", regex=True)
    return spellings


class KnownSamples:
    """The samples that results may belong to. `rows` has the `COLUMNS`, and each number's plain `spelling`."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.rows = rows.reset_index(drop=True)
        self.rows["spelling"] = plain_spelling(self.rows["number"])

    @classmethod
    def none(cls) -> "KnownSamples":
        """No samples, for a look at a file without a database."""
        types = {"string": "str", "date32": "datetime64[s]", "float64": "float64"}
        return cls(pd.DataFrame({name: pd.Series(dtype=types[kind]) for name, kind in COLUMNS.items()}))

    def __len__(self) -> int:
        return len(self.rows)

    def of_survey(self, survey: str | None) -> "KnownSamples":
        """Those of one survey, or with None all."""
        return self if survey is None else KnownSamples(self.rows[self.rows.survey == survey])

    def has(self, texts: pd.Series) -> Mask:
        """Flag the texts that are a stored number, in any spelling."""
        return self._spellings.get_indexer(pd.Index(plain_spelling(texts))) >= 0

    @cached_property
    def _spellings(self) -> pd.Index:
        return pd.Index(self.rows.spelling.unique())

    @cached_property
    def _number_by_spelling(self) -> dict[str, str]:
        return dict(zip(self.rows.spelling.tolist(), self.rows["number"].tolist(), strict=True))

    @cached_property
    def _by_start_and_by_end(self) -> tuple[list[str], list[str]]:
        return sorted(self._number_by_spelling), sorted(spelling[::-1] for spelling in self._number_by_spelling)

    @cached_property
    def _characters(self) -> set[str]:
        return set("".join(self._number_by_spelling))

    def nearest(self, spelling: str, in_file: Collection[str]) -> list[str]:
        """The numbers that are most like an unknown plain spelling. Those that the file has already come last.

        Only those are compared that are one slip away, or that start or end most alike, so it is quick among many.
        """
        spelling = spelling[:_LONGEST_NUMBER]
        by_start, by_end = self._by_start_and_by_end
        candidates = {slip for slip in self._one_slip_from(spelling) if slip in self._number_by_spelling}
        candidates.update(_around(by_start, spelling))
        candidates.update(backwards[::-1] for backwards in _around(by_end, spelling[::-1]))
        as_it_looks = spelling.translate(_LOOK_ALIKES)
        likeness = {
            candidate: SequenceMatcher(None, as_it_looks, candidate.translate(_LOOK_ALIKES)).ratio()
            for candidate in candidates
        }
        near = [candidate for candidate in candidates if likeness[candidate] >= _LEAST_LIKENESS]
        near.sort(key=lambda candidate: (-likeness[candidate], candidate in in_file, candidate))
        return [self._number_by_spelling[candidate] for candidate in near[:_MOST_SUGGESTIONS]]

    def _one_slip_from(self, spelling: str) -> set[str]:
        """The texts with one character dropped, added or changed, or with two swapped."""
        slips = set()
        for position in range(len(spelling) + 1):
            start, rest = spelling[:position], spelling[position:]
            slips.update([start + rest[1:], start + rest[1:2] + rest[:1] + rest[2:]])
            slips.update(start + character + end for character in self._characters for end in (rest, rest[1:]))
        return slips


def _around(ordered: list[str], text: str) -> list[str]:
    position = bisect_left(ordered, text)
    return ordered[max(position - _NEIGHBOURS_EACH_WAY, 0) : position + _NEIGHBOURS_EACH_WAY]
