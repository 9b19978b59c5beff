"""The routes that follow samples to the lab and back."""

from dataclasses import asdict
from typing import Literal

from fastapi import APIRouter, Response
from pydantic import Field

from bis.loading import typed_samples
from bis.reporting import exports
from bis.reporting.lab_exports import ALIQUOTS, ForLab
from bis.store.field import sample_lists
from bis.store.field.sample_choice import SampleChange
from bis.web.routing import Answer, Flag, Option, RequestBody, Text, UserDatabase, as_file

router = APIRouter(prefix="/api")
MOST_SAMPLES = 500


class Chosen(RequestBody):
    """A survey, and what narrows it to some layers or samples. With `dry_run`, nothing is stored."""

    survey: Text
    site: list[Text] = Field(default_factory=list)
    on: Option = None
    depth: tuple[float, float | None] | None = None
    dry_run: Flag = False


class Numbering(Chosen):
    """The options of `bis samples number`."""

    prefix: Text = typed_samples.USUAL_PREFIX
    fixed_depth: tuple[float, float | None] | None = None
    taken_on: Option = None


class Analyses(Chosen):
    """Some analyses of some samples, at a lab."""

    aliquot: list[Text] = Field(default_factory=list)
    properties: list[Text] = Field(default_factory=list)
    lab: Option = None


class Ordering(Analyses):
    """The options of `bis samples order`."""

    ordered_on: Option = None
    again: Flag = False


def _answer(change: SampleChange) -> Answer:
    numbers = list(dict.fromkeys(change.rows.aliquot))
    return Answer(
        {
            "revision": change.revision,
            "notes": change.notes,
            "count": len(change.rows),
            "samples": len(numbers),
            "first": numbers[0] if numbers else None,
            "last": numbers[-1] if numbers else None,
        }
    )


@router.get("/samples")
def samples(database: UserDatabase, survey: str, waiting: bool = False, text: str = "") -> Answer:
    """The counts of a survey's samples, the `labs` with open orders, and the first 500 samples that pass the filters.

    `text` is a part of a number or of a site's id.
    """
    with database.transaction(snapshot=True):
        every_sample = sample_lists.listed_samples(database, survey)
    waiting_samples = [sample for sample in every_sample if sample.is_waiting]
    matching = [
        sample
        for sample in (waiting_samples if waiting else every_sample)
        if text.casefold() in sample.aliquot.casefold() or text.casefold() in sample.site.casefold()
    ]
    return Answer(
        {
            "count": len(every_sample),
            "waiting": len(waiting_samples),
            "on_order": sum(sample.is_ordered for sample in waiting_samples),
            "labs": sorted({lab for sample in waiting_samples for lab in sample.labs if lab}),
            "matching": len(matching),
            "rows": [asdict(sample) for sample in matching[:MOST_SAMPLES]],
        }
    )


@router.post("/number_samples")
def number_samples(database: UserDatabase, body: Numbering) -> Answer:
    """Give numbers to layers that have no sample. The answer has their `count`, and the `first` and the `last`."""
    choice = typed_samples.choice_of(body.survey, body.site, body.on, body.depth)
    return _answer(
        typed_samples.number_samples(
            database, choice, body.prefix, body.fixed_depth, body.taken_on, dry_run=body.dry_run
        )
    )


@router.post("/order_analyses")
def order_analyses(database: UserDatabase, body: Ordering) -> Answer:
    """Order analyses. The answer has their `count`, and that of their `samples`."""
    choice = typed_samples.choice_of(body.survey, body.site, body.on, body.depth, body.aliquot)
    return _answer(
        typed_samples.order_analyses(
            database, choice, body.properties, body.lab, body.ordered_on, body.again, dry_run=body.dry_run
        )
    )


@router.post("/cancel_orders")
def cancel_orders(database: UserDatabase, body: Analyses) -> Answer:
    """Cancel open orders: those for the `properties`, or all."""
    choice = typed_samples.choice_of(body.survey, body.site, body.on, body.depth, body.aliquot)
    return _answer(typed_samples.cancel_orders(database, choice, body.properties, body.lab, dry_run=body.dry_run))


@router.get("/download_samples", response_class=Response)
def download_samples(
    database: UserDatabase,
    survey: str,
    format: Literal["xlsx", "csv", "pdf"],
    waiting: bool = False,
    lab: Option = None,
    labels: Option = None,
) -> Response:
    """The order sheet as xlsx or csv, or the labels as pdf, as `bis export aliquots` writes them."""
    for_lab = ForLab(waiting, lab, labels)
    name = "labels" if format == "pdf" else "order"  # and not the survey's name, which may be that of a place
    return as_file(name, format, lambda path: exports.write_export(database, ALIQUOTS, path, survey, for_lab=for_lab))


@router.get("/lab_error")
def lab_error(database: UserDatabase) -> Answer:
    """The rows of `report.lab_error`, which pools the duplicates of all surveys."""
    return Answer([row._asdict() for row in sample_lists.lab_errors(database).rows])
