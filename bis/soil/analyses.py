"""What the labs did for some results."""

from dataclasses import dataclass

from bis.errors import counted, listing

_MOST_NAMED = 5


@dataclass(frozen=True)
class Analyses:
    """How many samples some results are of, and which labs analysed them in which batches."""

    samples: int
    labs: list[str]
    lab_batches: list[str]

    def __str__(self) -> str:
        parts = [
            self.samples and counted(self.samples, "sample"),
            self.labs and f"lab {listing(self.labs, _MOST_NAMED)}",
            self.lab_batches and f"batch {listing(self.lab_batches, _MOST_NAMED)}",
        ]
        return "; ".join(str(part) for part in parts if part)
