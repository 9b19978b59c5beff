"""What a column is held to mean, how sure that is, and why."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum

HINT = 1
"""Evidence that is often right and often wrong, such as numbers within the possible range."""
GOOD = 2
"""Evidence that seldom misleads, such as a title whose head is the very word."""
DECISIVE = 4
"""Evidence that is enough by itself, such as the title that bis gives the column in an export."""
RULED_OUT = -100
"""Evidence against, which nothing outweighs, such as a latitude of 5,000."""


class Sureness(IntEnum):
    """How sure a verdict is. Each level's number is the weight of evidence that it takes."""

    NO = 0
    POSSIBLE = HINT
    """`bis inspect` asks, and the printed command leaves the column out."""
    LIKELY = GOOD + HINT
    """`bis inspect` asks, and the printed command names the column. A load without that option says that it left it."""
    SURE = DECISIVE
    """A load takes the column unasked."""


@dataclass(frozen=True)
class Reason:
    """One piece of evidence. Its text is a clause such as 'its title says latitude'. A weight below 0 is against."""

    text: str
    weight: int


@dataclass(frozen=True)
class Verdict:
    """A meaning, such as a role or a property, for a column or for several that have it together."""

    meaning: str
    columns: tuple[int, ...]
    reasons: tuple[Reason, ...]
    at_most: Sureness = Sureness.SURE
    """Lower if a rival is about as good, or if a mistake would do more harm than a question."""

    @property
    def column(self) -> int:
        """The first column."""
        return self.columns[0]

    @property
    def weight(self) -> int:
        """The evidence for, less the evidence against."""
        return sum(reason.weight for reason in self.reasons)

    @property
    def sureness(self) -> Sureness:
        """The highest level that the evidence reaches."""
        reached = [level for level in Sureness if level <= min(self.weight, self.at_most)]
        return max(reached, default=Sureness.NO)

    @property
    def is_sure(self) -> bool:
        """Whether a load takes it unasked."""
        return self.sureness is Sureness.SURE

    @property
    def why(self) -> str:
        """The reasons as one clause: those for, and then those against."""
        texts = [reason.text for reason in self.reasons if reason.weight > 0]
        in_favour = " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))
        against = " and ".join(reason.text for reason in self.reasons if reason.weight <= 0)
        return f"{in_favour}, but {against}" if in_favour and against else in_favour or against

    def doubted(self, text: str, at_most: Sureness = Sureness.LIKELY) -> "Verdict":
        """The verdict with a reason to ask, however good the evidence is."""
        return replace(self, reasons=(*self.reasons, Reason(text, 0)), at_most=min(at_most, self.at_most))


def ranked(verdicts: Iterable[Verdict]) -> list[Verdict]:
    """The verdicts that are at least possible, the best first. Equal ones keep their order."""
    possible = [verdict for verdict in verdicts if verdict.sureness >= Sureness.POSSIBLE]
    return sorted(possible, key=lambda verdict: (verdict.sureness, verdict.weight), reverse=True)
