"""The exceptions that users are meant to read, and helpers for wording their messages."""

import difflib
from collections.abc import Iterable
from typing import Any, SupportsInt

from bis.messages import Note, Severity, Text, joined


class BisError(Exception):
    """A refusal, after which nothing was stored. `cause` says what is wrong, and `remedy` what to do about it."""

    def __init__(self, cause: Text, remedy: Text = "") -> None:
        super().__init__(cause, remedy)
        self.note = Note(cause, remedy, Severity.REFUSAL)
        self.cause, self.remedy = self.note.cause, self.note.remedy

    def __str__(self) -> str:
        return str(self.note)

    def __reduce__(self) -> tuple[Any, ...]:
        # A refusal travels back from Dask's workers, and its subclasses take other arguments than these two.
        return type(self).__new__, (type(self), *self.args), self.__dict__


class ForbiddenError(BisError):
    """The database does not grant this to the login."""


class UnreachableError(BisError):
    """The database could not be reached, or the connection was lost. Trying again may help."""


class LoginRefusedError(UnreachableError):
    """The database is there, and does not accept the login or its password."""


class ClusterError(UnreachableError):
    """The Dask cluster could not be reached, or did not do the work."""


class TooLittleDataError(BisError):
    """There are too few points for a map, or they do not vary. No key of the job is at fault."""


class ChoiceError(BisError):
    """A file holds several things that could be meant. The `option` takes one of the `choices`."""

    def __init__(self, cause: Text, remedy: Text, option: str, choices: list[str]) -> None:
        super().__init__(cause, remedy)
        self.option, self.choices = option, choices


def listing(items: Iterable[object], most: int = 12) -> str:
    """The first few items, separated by commas, and a count of the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(number: SupportsInt, noun: str, plural: str | None = None) -> str:
    """A number with its noun: '1 site', '2,000 sites'."""
    return f"{int(number):,} {noun if int(number) == 1 else plural or noun + 's'}"


def nearest_name(name: str, known: Iterable[str]) -> str | None:
    """The known name that is spelt most like this one, whatever their case, or None if none is near."""
    by_lower_case = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0.7)
    return by_lower_case[nearest[0]] if nearest else None


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A question that offers the nearest known name, or '' if none is near."""
    nearest = nearest_name(name, known)
    return "" if nearest is None else f"Did you mean '{nearest}'?"


def suggestion(name: str, known: Iterable[str], otherwise: str = "") -> str:
    """A sentence that suggests the nearest known name. If none is near, it lists the choices and adds `otherwise`."""
    choices = list({choice.lower(): choice for choice in known}.values())
    all_choices = f"Known: {listing(choices, 20)}." if choices else ""
    return did_you_mean(name, choices) or f"{all_choices} {otherwise}".strip()


def unknown(what: str, name: str, known: Iterable[str], remedy: Text = "") -> BisError:
    """The refusal for a name that does not exist."""
    return BisError(f"There is no {what} '{name}'.", joined(" ", [suggestion(name, known), remedy]))
