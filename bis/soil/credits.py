"""Whose data a result rests on, and on what terms."""

from collections.abc import Sequence
from dataclasses import dataclass

FIELDS = ("title", "owner", "licence", "citation")
"""What can be stated of a survey."""


@dataclass(frozen=True)
class Credit:
    """A survey, with whatever is stated of its title, owner, licence and citation."""

    survey: str
    title: str | None = None
    owner: str | None = None
    licence: str | None = None
    citation: str | None = None

    @property
    def is_described(self) -> bool:
        """Whether more is known than its name."""
        return any(getattr(self, name) for name in FIELDS)

    @property
    def brief(self) -> str:
        """Its title, owner and licence, for the foot of a map."""
        terms = "; ".join(filter(None, (self.owner, self.licence)))
        name = self.title or self.survey
        return f"{name} ({terms})" if terms else name

    def __str__(self) -> str:
        stated = {name: getattr(self, name) for name in FIELDS}
        sentences = [f"{name.capitalize()}: {text.rstrip('.')}." for name, text in stated.items() if text]
        return " ".join([f"Survey {self.survey}.", *sentences])


def in_full(credits: Sequence[Credit]) -> str:
    """A line for each survey."""
    return "\n".join(map(str, credits))
