"""When a job key applies. A table of keys lists its rules, as in `rules = (Only("min_coverage").given("depth"),)`.

A key that is set where it does not apply is refused, and each rule is also a sentence in the key's documentation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

from pydantic import BaseModel

from bis.messages import Key, Words, joined


def is_set(table: BaseModel, path: str) -> bool:
    """Whether a key, or TABLE.KEY, differs from its default. Stored runs hold every default, so those never count."""
    name, _, inner = path.partition(".")
    value = getattr(table, name)
    if inner:
        return is_set(value, inner)
    return bool(value != type(table).model_fields[name].get_default(call_default_factory=True))


@dataclass(frozen=True)
class Rule:
    """The `keys` apply only where the table `holds`, which `condition` puts in words."""

    keys: tuple[str, ...]
    condition: str
    holds: Callable[[Any], object]
    remedy: str = ""
    reason: str = ""
    chooser: str = ""
    """For a rule that `Only.where` made: the key whose `choices` decide."""
    choices: tuple[str, ...] = ()

    def because(self, reason: str) -> Self:
        """The same rule, with a reason that follows the word 'as'."""
        return replace(self, reason=f", as {reason}")

    @property
    def sentence(self) -> str:
        """The rule, for the documentation of each of its keys."""
        return f"It applies only {self.condition}{self.reason}."

    def complaints(self, table: BaseModel) -> Iterator[Words]:
        """The cause and the remedy, for each key that is set and does not apply."""
        for key in self.keys:
            if is_set(table, key) and not self.holds(table):
                remedy = f"Remove it, or {self.remedy}." if self.remedy else "Remove it."
                yield with_keys(f"`{key}` has no effect here. {self.sentence} {remedy}")


def with_keys(text: str) -> Words:
    """A text in which keys stand between backticks, as they do in the documentation."""
    return joined("", [Key(part) if number % 2 else part for number, part in enumerate(text.split("`"))])


Rules = tuple[Rule, ...]


class Only:
    """Makes the rule for some keys."""

    def __init__(self, *keys: str) -> None:
        self.keys = keys

    def given(self, needed: str) -> Rule:
        """They need another key."""
        return Rule(self.keys, f"with `{needed}`", lambda table: is_set(table, needed), f"give `{needed}`")

    def without(self, *rivals: str) -> Rule:
        """Any of the other keys rules them out."""
        named = " and ".join(f"`{key}`" for key in rivals)
        return Rule(
            self.keys,
            f"without {named}",
            lambda table: not any(is_set(table, key) for key in rivals),
            f"remove {named}",
        )

    def where(self, key: str, *values: str) -> Rule:
        """They belong to some of the choices of another key."""
        *first, last = (f'"{value}"' for value in values)
        choices = f"{', '.join(first)} or {last}" if first else last
        return Rule(
            self.keys,
            f"with `{key}` = {choices}",
            lambda table: getattr(table, key) in values,
            f"change `{key}`",
            chooser=key,
            choices=values,
        )

    def when(self, condition: str, holds: Callable[[Any], object], remedy: str = "") -> Rule:
        """Any other condition, in words that follow 'It applies only' and as a function of the table."""
        return Rule(self.keys, condition, holds, remedy)
