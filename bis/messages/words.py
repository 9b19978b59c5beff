"""Text in which options and commands stay what they are, until a front puts them in its own words.

It is put together with `+`, as in `"Choose one with " + Option("layer") + "."`. An f-string would fix the words of one
front for all three, so the tests refuse that.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from bis.messages.wordings import PYTHON, OptionValue, Wording


class _Reference(NamedTuple):
    """An option or a command within a text. `phrase` is the method of `Wording` that words it."""

    phrase: str
    name: str
    detail: Any


class Words:
    """Plain text, options and commands, in the order in which they are read."""

    def __init__(self, parts: Iterable[str | _Reference] = ()) -> None:
        self.parts = tuple(part for part in parts if part)

    def said(self, wording: Wording) -> str:
        """The text in the words of one front."""
        text = ""
        for part in self.parts:
            if isinstance(part, str):
                text += part
                continue
            phrase = getattr(wording, part.phrase)(part.name, part.detail)
            starts_sentence = not text.strip() or text.rstrip(" ").endswith((".", "?", "\n"))
            starts_with_name = part.phrase in ("option", "command", "key")  # a name keeps its case
            text += phrase[0].upper() + phrase[1:] if starts_sentence and not starts_with_name else phrase
        return text

    @property
    def options(self) -> list[str]:
        """The names of the options that the text mentions."""
        return [part.name for part in self.parts if isinstance(part, _Reference) and part.phrase.endswith("option")]

    def as_record(self) -> list[Any]:
        """The parts as plain values, to be stored as JSON."""
        return [part if isinstance(part, str) else part._asdict() for part in self.parts]

    @staticmethod
    def of_record(record: Sequence[Any]) -> "Words":
        """The inverse of `as_record`."""
        return Words([part if isinstance(part, str) else _Reference(**part) for part in record])

    def __add__(self, other: "Text") -> "Words":
        return Words((*self.parts, *as_words(other).parts))

    def __radd__(self, other: str) -> "Words":
        return Words((other, *self.parts))

    def __bool__(self) -> bool:
        return bool(self.parts)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Words) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __str__(self) -> str:
        return self.said(PYTHON)

    def __repr__(self) -> str:
        return f"Words({str(self)!r})"


Text = str | Words


class Option(Words):
    """An option by its Python keyword, with or without a value: `--depth-unit mm`."""

    def __init__(self, name: str, value: OptionValue = None) -> None:
        super().__init__([_Reference("option", name, value)])


class AddOption(Words):
    """The step of using an option, with the verb that suits the front: `add --depth-unit mm`."""

    def __init__(self, name: str, value: OptionValue = None) -> None:
        super().__init__([_Reference("add_option", name, value)])


class Key(Words):
    """A key of a job, which on the page is the label of its control. A `method` may have its own label for it."""

    def __init__(self, name: str, method: str = "") -> None:
        super().__init__([_Reference("key", name, method)])


class Command(Words):
    """A command by the words that follow `bis`, with any arguments and options: `bis regenerate --refit`."""

    _phrase = "command"

    def __init__(self, name: str, *arguments: str, **options: OptionValue) -> None:
        super().__init__([_Reference(self._phrase, name, [*arguments, *options.items()])])


class RunCommand(Command):
    """The step of using a command: 'run `bis regenerate`', which on the page is 'press “Regenerate”'."""

    _phrase = "run_command"


class WithCommand(Command):
    """How something is done: 'with `bis load map`', which on the page is 'on the page “Load”'."""

    _phrase = "with_command"


def as_words(text: Text) -> Words:
    """Any text as `Words`."""
    return text if isinstance(text, Words) else Words([text])


def joined(separator: str, texts: Iterable[Text]) -> Words:
    """As `str.join`, for texts that may hold options and commands. Empty ones are left out."""
    parts = [part for text in texts if text for part in (separator, *as_words(text).parts)]
    return Words(parts[1:])


def said(text: Text, wording: Wording) -> str:
    """Any text in the words of one front."""
    return as_words(text).said(wording)
