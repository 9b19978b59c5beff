"""A note: one thing that bis tells of a load, a correction or a run."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any

from bis.messages.wordings import PYTHON, Wording
from bis.messages.words import Text, Words, as_words, joined, said


class Severity(StrEnum):
    """How much a note matters."""

    INFORMATION = "information"  # what was read, chosen or left out
    WARNING = "warning"  # the work was done, and its result needs a second look
    REFUSAL = "refusal"  # the work was not done


class Note(str):
    """What is the case, and what the reader can do about it. Both are whole sentences.

    To a Python program it is also its own text, in Python's words. The other fronts ask for theirs with `said`.
    """

    cause: Words
    remedy: Words
    severity: Severity

    def __new__(cls, cause: Text, remedy: Text = "", severity: Severity = Severity.INFORMATION) -> "Note":
        note = super().__new__(cls, _text_of(cause, remedy, severity, PYTHON))
        note.cause, note.remedy, note.severity = as_words(cause), as_words(remedy), severity
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return Note, (self.cause, self.remedy, self.severity)

    @classmethod
    def warning(cls, cause: Text, remedy: Text = "") -> "Note":
        """A warning. Its cause is read after 'Warning: ', so it starts in lower case."""
        return cls(cause, remedy, Severity.WARNING)

    @property
    def is_warning(self) -> bool:
        """Whether the result needs a second look."""
        return self.severity is Severity.WARNING

    @property
    def words(self) -> Words:
        """The cause and then the remedy."""
        return _together(self.cause, self.remedy)

    def about(self, subject: str) -> "Note":
        """The same note, said of one part of the work, such as a depth range."""
        return Note(f"{subject}: " + self.cause, self.remedy, self.severity)

    def said(self, wording: Wording) -> str:
        """The note in the words of one front."""
        return _text_of(self.cause, self.remedy, self.severity, wording)

    def as_record(self) -> dict[str, Any]:
        """The note as plain values, to be stored as JSON."""
        return {"severity": self.severity.value, "cause": self.cause.as_record(), "remedy": self.remedy.as_record()}

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> "Note":
        """The inverse of `as_record`."""
        return cls(Words.of_record(record["cause"]), Words.of_record(record["remedy"]), Severity(record["severity"]))


def _together(cause: Text, remedy: Text) -> Words:
    """After a cause of several lines, such as a list of faults, the remedy has a line of its own."""
    return joined("\n" if "\n" in said(cause, PYTHON) else " ", [cause, remedy])


def _text_of(cause: Text, remedy: Text, severity: Severity, wording: Wording) -> str:
    text = _together(cause, remedy).said(wording)
    return f"Warning: {text}" if severity is Severity.WARNING else text
