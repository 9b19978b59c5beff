"""What goes to a lab with the bags: their labels and the order sheet. Neither says where a sample was taken."""

import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bis.errors import BisError, counted, listing, unknown
from bis.formats.tables.table_writing import write_table, write_workbook
from bis.messages import Note, Option, WithCommand
from bis.soil.depth_ranges import shown_depth
from bis.soil.properties import Property
from bis.store.database import Database
from bis.store.field import sample_lists
from bis.store.field.property_records import all_properties
from bis.store.field.sample_lists import ListedSample

ALIQUOTS = "aliquots"
"""The name of this export."""
_ALTERED_BY_A_SPREADSHEET = re.compile(r"0\d+|\d{12,}|\d+([-/.,:E]\d+)+", re.IGNORECASE)
_GUIDE = {
    "aliquot": "The number on the bag. Leave it as it is.",
    "wanted": "The analyses that are asked for this sample.",
    "Results": "A number (12.5) or a limit (<0.5), in the unit of the title. For another unit, change the title.",
    "Other results": "Add a column, with the property and its unit as the title.",
    "Duplicates": "Copy the sample's row.",
    "analysed_on": "The day of the analysis, as 2024-03-14.",
    "lab, lab_batch": "Your lab's name, and the batch or the report.",
}


@dataclass(frozen=True)
class ForLab:
    """Only the samples that are `waiting`, or that wait for one `lab`. `labels` is the kind of stationery."""

    waiting: bool = False
    lab: str | None = None
    labels: str | None = None


EVERY_SAMPLE = ForLab()


def write_for_lab(database: Database, survey: str | None, path: Path, wishes: ForLab) -> tuple[str, list[Note]]:
    """Write labels or an order sheet, by the path's extension. Returns what was written, in words, and notes."""
    suffix = path.suffix.lower()
    if suffix not in (".xlsx", ".csv", ".pdf"):
        remedy = "End the name in .xlsx or .csv for the order sheet, or in .pdf for labels."
        raise BisError(f"Samples cannot be written as '{suffix}'.", remedy)
    if wishes.labels and suffix != ".pdf":
        raise BisError(Option("labels") + " goes with labels.", "End the name in .pdf.")
    if survey is None:
        raise BisError("A sample's number holds within its survey.", "Name that with " + Option("survey") + ".")
    samples = _samples_for(database, survey, wishes)
    if suffix == ".pdf":
        _write_labels(samples, path, wishes.labels or "a4")
        return counted(len(samples), "label"), []
    sheet = _order_sheet(samples, all_properties(database))
    if suffix == ".xlsx":
        guide = pd.DataFrame(_GUIDE.items(), columns=["About", "What to write"])
        write_workbook({"data": sheet, "help": guide}, path, text_columns=True)
    else:
        write_table(sheet, path, database.srid)
    notes = _on_numbers_at_risk(samples) if suffix == ".csv" else []
    return f"an order sheet for {counted(len(samples), 'sample')}", notes


def _samples_for(database: Database, survey: str, wishes: ForLab) -> list[ListedSample]:
    samples = sample_lists.listed_samples(database, survey, wishes.lab)
    if not samples:
        remedy = "Its layers get numbers " + WithCommand("samples number", survey) + "."
        raise BisError(f"The survey {survey} has no samples.", remedy)
    if wishes.waiting or wishes.lab:
        samples = [sample for sample in samples if sample.is_waiting]
    if wishes.lab and not samples:
        raise unknown("open order at the lab", wishes.lab, sample_lists.labs_with_open_orders(database, survey))
    revealing = sample_lists.numbers_with_positions(database, survey) & {sample.aliquot for sample in samples}
    if revealing:
        raise BisError(
            f"These numbers would tell the lab where their samples were taken: {listing(sorted(revealing), 3)}.",
            "Give those samples other numbers, in the column aliquot of report.aliquot.",
        )
    return samples


def _write_labels(samples: list[ListedSample], path: Path, kind: str) -> None:
    from bis.formats.labels import STATIONERY, Label, write_labels

    if kind not in STATIONERY:
        raise unknown("kind of labels", kind, STATIONERY)
    if not samples:
        raise BisError("No sample is waiting, so there is no label to print.", "Leave " + Option("waiting") + " out.")
    write_labels([Label(sample.aliquot, _caption(sample)) for sample in samples], path, STATIONERY[kind])


def _caption(sample: ListedSample) -> str:
    """The depths and the date, by which the right bag is found. A site's id may be its position or a farm's name."""
    depths = None if sample.top_cm is None else shown_depth(sample.top_cm, sample.bottom_cm)
    return "\n".join(line for line in (depths, sample.taken_on) if line)


def _order_sheet(samples: list[ListedSample], properties: dict[str, Property]) -> pd.DataFrame:
    """A row for each sample, with cells to fill in. It has no date, which a load would take for the analysis's."""
    awaited = sorted({name for sample in samples for name in sample.waits_for})
    columns = {
        "aliquot": [sample.aliquot for sample in samples],
        "wanted": [", ".join(sample.waits_for) or None for sample in samples],
        **{_title_of(properties[name]): None for name in awaited},
        "analysed_on": None,
        "lab": [sample.labs[0] if len(sample.labs) == 1 else None for sample in samples],
        "lab_batch": None,
    }
    return pd.DataFrame(columns, dtype="str")


def _title_of(measured: Property) -> str:
    return measured.name if measured.unit in ("", "1") else f"{measured.name} ({measured.unit})"


def _on_numbers_at_risk(samples: list[ListedSample]) -> list[Note]:
    at_risk = [sample.aliquot for sample in samples if _ALTERED_BY_A_SPREADSHEET.fullmatch(sample.aliquot)]
    if not at_risk:
        return []
    cause = f"a spreadsheet alters numbers such as {listing(at_risk, 3)} when it opens a CSV file."
    return [Note.warning(cause, "An .xlsx file keeps them.")]
