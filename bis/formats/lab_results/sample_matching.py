"""Giving each row of a lab's file its stored sample, by its number."""

import numpy as np
import pandas as pd

from bis.errors import counted, listing
from bis.formats.lab_results.known_samples import KnownSamples, plain_spelling
from bis.formats.tables.columns import Columns
from bis.messages import Note, Option, Text, joined
from bis.stats.arrays import Integers

_MARK_OF_A_DUPLICATE = (
    r"(?i)[\s_/(\[-]*(?:lab[ _-]?)?(?:dup(?:l|lo|licate|likat)?|rep(?:eat|licate)?|re-?run|wdh)\.?[ _-]?[0-9]?[)\]]?$"
)
_MOST_TOLD_APART = 200
"""Further numbers with the same fault share one message, so that the wrong file is refused quickly."""


def match_samples(reader: Columns, roles: dict[str, int], samples: KnownSamples, survey: str | None) -> Integers:
    """Each row's position among the samples, or -1 with a fault. A survey, or the file's column, narrows the choice."""
    column = roles["aliquot"]
    reader.require(column, "the sample's number")
    surveys = survey or reader.text(roles.get("survey"))
    rows = pd.DataFrame({"text": reader.text(column), "asked_survey": surveys})
    rows["asked_survey"] = rows.asked_survey.where(rows.asked_survey.isin(samples.rows.survey.unique()), "")
    # An entry is one spelling of a number. Rows without a number have the entry -1.
    entry_of_row = rows.groupby(["text", "asked_survey"], sort=False).ngroup().fillna(-1).to_numpy(int)
    entries = rows.dropna().drop_duplicates().reset_index(drop=True).rename_axis("entry").reset_index()
    entries["spelling"] = plain_spelling(entries.text)

    pairs = _pairs(entries, samples).assign(is_duplicate=False)
    unmatched = entries[~entries.entry.isin(pairs.entry)]
    unmarked = unmatched.assign(
        spelling=plain_spelling(unmatched.text.str.replace(_MARK_OF_A_DUPLICATE, "", regex=True))
    )
    pairs = pd.concat([pairs, _pairs(unmarked, samples).assign(is_duplicate=True)], ignore_index=True)
    pairs = _preferring_exact_numbers(reader, pairs)
    is_ambiguous = pairs.entry.duplicated(keep=False)
    matched = pairs[~is_ambiguous]

    faults = _Faults(reader, column, entry_of_row)
    faults.blame_ambiguous(pairs[is_ambiguous])
    faults.blame_unknown(entries[~entries.entry.isin(pairs.entry)], samples, survey, matched.spelling)
    _tell_other_spellings(reader, matched)
    sample_of_entry = np.full(len(entries) + 1, -1)  # the last is for the entry -1
    sample_of_entry[matched.entry.to_numpy(int)] = matched.position
    return sample_of_entry[entry_of_row]


def _pairs(entries: pd.DataFrame, samples: KnownSamples) -> pd.DataFrame:
    """Each entry with each sample that it could mean."""
    stored = samples.rows[["survey", "number", "spelling"]].rename_axis("position").reset_index()
    pairs = entries.merge(stored, on="spelling")
    return pairs[(pairs.asked_survey == "") | (pairs.asked_survey == pairs.survey)]


def _preferring_exact_numbers(reader: Columns, pairs: pd.DataFrame) -> pd.DataFrame:
    """Where a number is stored just as it is written, drop the other spellings, unless the file has lost its zeros."""
    is_exact = pairs.text == pairs["number"]
    is_overruled = ~is_exact & is_exact.groupby(pairs.entry).transform("any")
    lacks_zeros = ~is_exact & pairs.text.str.fullmatch("[0-9.]+") & (pairs.text == pairs.spelling)
    if (lacks_zeros & ~is_overruled).any():
        return pairs[~is_overruled | lacks_zeros]
    doubtful = pairs[is_overruled & lacks_zeros & ~pairs["number"].isin(pairs["number"][is_exact])]
    if len(doubtful):
        both = listing(
            (f"{text} and not {number}" for text, number in zip(doubtful.text, doubtful["number"], strict=True)), 5
        )
        cause = f"numbers are taken as they are written, although a spreadsheet may have dropped zeros: {both}."
        reader.note(Note.warning(cause))
    return pairs[~is_overruled]


def _tell_other_spellings(reader: Columns, matched: pd.DataFrame) -> None:
    for is_duplicate, pairs in matched[matched.text != matched["number"]].groupby("is_duplicate"):
        readings = listing(
            (f"'{text}' as {number}" for text, number in zip(pairs.text, pairs["number"], strict=True)), 5
        )
        if is_duplicate:
            reader.note(Note(f"Read {counted(len(pairs), 'duplicate')} as a replicate of its sample: {readings}."))
        else:
            reader.note(
                Note(f"Read {counted(len(pairs), 'number')} in another spelling than the stored one: {readings}.")
            )


class _Faults:
    """Records the faults of entries in the rows that have them."""

    def __init__(self, reader: Columns, column: int, entry_of_row: Integers) -> None:
        self.reader, self.column, self.entry_of_row = reader, column, entry_of_row

    def _blame(self, entries: Integers | list[int], cause: Text, remedy: Text) -> None:
        self.reader.blame(np.isin(self.entry_of_row, entries), self.column, cause, remedy)

    def blame_ambiguous(self, pairs: pd.DataFrame) -> None:
        choose_survey = "Say which with " + Option("survey") + ", or in a column 'survey'."
        is_told_apart = pairs.entry.isin(pairs.entry.unique()[:_MOST_TOLD_APART])
        for _, meant in pairs[is_told_apart].groupby("entry"):
            choices = " or ".join(meant["number"] + " of the survey " + meant.survey)
            remedy = choose_survey if meant.survey.is_unique else "Write the number as it is stored."
            self._blame(meant.entry.to_numpy(), f"the number {meant.text.iloc[0]} could be {choices}.", remedy)
        self._blame(pairs.entry[~is_told_apart].to_numpy(), "several samples have this number.", choose_survey)

    def blame_unknown(
        self, entries: pd.DataFrame, samples: KnownSamples, survey: str | None, spellings_in_file: pd.Series
    ) -> None:
        if not len(entries):
            return
        in_reach, in_file = samples.of_survey(survey), set(spellings_in_file.tolist())
        told_apart = entries.head(_MOST_TOLD_APART)
        elsewhere = samples.rows[samples.rows.spelling.isin(told_apart.spelling)]
        for entry, text, asked_survey, spelling in told_apart[["entry", "text", "asked_survey", "spelling"]].to_numpy():
            cause = f"there is no sample '{text}'" + (f" in the survey {asked_survey}." if asked_survey else ".")
            if other_surveys := listing(elsewhere.survey[elsewhere.spelling == spelling].unique()):
                self._blame([entry], f"{cause} It is in {other_surveys}.", "Correct the number or the survey.")
                continue
            nearest = listing(in_reach.nearest(spelling, in_file))
            remedy = "Correct it, or leave out a blank or a standard with " + Option("leave_out", [text]) + "."
            self._blame([entry], joined(" ", [cause, nearest and f"Nearest: {nearest}."]), remedy)
        remedy = "Correct it, or leave out blanks and standards with " + Option("leave_out") + "."
        self._blame(entries.entry.iloc[_MOST_TOLD_APART:].to_numpy(), "no sample has this number.", remedy)
