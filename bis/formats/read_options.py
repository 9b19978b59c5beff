"""The options that every reader of a table takes."""

from dataclasses import dataclass

from bis.formats.declarations import Control, option, repeated


@dataclass(frozen=True)
class ReadOptions:
    """Options that settle what a file leaves ambiguous. With None it is detected, or else the file is refused."""

    sheet: str | None = option(
        "The sheet of a workbook, or the layer of a GIS file.",
        metavar="NAME",
        alias="layer",
        control=Control("Sheet or layer"),
    )
    encoding: str | None = option("The text encoding, such as cp1250.", control=Control("Encoding", "Such as cp1252."))
    separator: str | None = option("The character between cells, or tab.", control=Control("Separator of the columns"))
    decimal: str | None = option(
        "The decimal mark.", choices=(".", ","), control=Control("Decimal mark", choices={".": "Point", ",": "Comma"})
    )
    date_order: str | None = option(
        "How to read 03/04/2018.",
        choices=("dmy", "mdy", "ymd"),
        control=Control("Order of dates", choices={"dmy": "Day first", "mdy": "Month first", "ymd": "Year first"}),
    )
    century: int | None = option(
        "How to read years of two digits.", choices=(1800, 1900, 2000), control=Control("Century of short years")
    )
    date_span: str | None = option(
        "Which year to store for a span such as 2017-2018.",
        choices=("start", "end"),
        control=Control("Date of a period", choices={"start": "Its start", "end": "Its end"}, unset="Ask"),
    )
    missing: tuple[str, ...] = repeated(
        "TEXT",
        "A code that means a missing value, such as -9999.",
        control=Control("Codes for no value", "Such as -9999; n.d."),
    )
    accept: tuple[str, ...] = repeated(
        "NUMBER",
        "A real value that looks like a missing-value code, such as 999.",
        control=Control("Odd numbers that are true values"),
    )
