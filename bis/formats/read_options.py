"""The options that every reader of a table takes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """Options that settle what a file leaves ambiguous. With None it is detected, or else the file is refused."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    century: int | None = None
    date_span: str | None = None
    missing: tuple[str, ...] = ()
    accept: tuple[str, ...] = ()
    sheet: str | None = None
