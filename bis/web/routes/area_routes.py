"""The route that answers a question about an area of a map."""

from typing import Any

import shapely
from fastapi import APIRouter, Request
from pydantic import Field, FiniteFloat, ValidationError

from bis.errors import BisError
from bis.messages import Note
from bis.methods.base.result import amount
from bis.methods.pipeline.depth_series import in_words
from bis.reporting import report
from bis.reporting.area_figures import Figure, area_figures
from bis.runs.class_questions import class_areas
from bis.runs.questions import AreaAnswer, check_outline
from bis.store.database import Database
from bis.store.page_queries import map_lookups
from bis.store.products import product_versions
from bis.store.products.product_versions import Version
from bis.web.routing import Answer, Option, OptionalNumber, RequestBody, Text, UserDatabase

router = APIRouter(prefix="/api")


class NamedMap(RequestBody):
    """A stored map."""

    product: Text


class Question(NamedMap):
    """A map, and an area: its `corners` in the database's CRS, or a `polygon` of the polygon map `among`.

    `depth` asks the map's job for any range, by its top and bottom in cm.
    """

    corners: list[tuple[FiniteFloat, FiniteFloat]] = Field(default_factory=list)
    among: Option = None
    polygon: Option = None
    above: OptionalNumber = None
    depth: tuple[FiniteFloat, FiniteFloat] | None = None

    def thresholds(self) -> list[float]:
        """As the key `above` of a job has them."""
        return [] if self.above is None else [self.above]

    def area(self, database: Database) -> tuple[str, shapely.Geometry]:
        """The name of the area, and its outline."""
        if self.among:
            name = self.polygon or ""
            polygon_map = product_versions.find(database, self.among).expect("map")
            return name, shapely.from_wkb(map_lookups.polygon_shape(database, polygon_map, name))
        if len(self.corners) < 3:
            raise BisError("An area needs at least three corners.")
        return "The drawn area", shapely.Polygon(self.corners)


@router.post("/area")
def area(request: Request, database: UserDatabase, body: Question) -> Answer:
    """An area's mean, total and hectares `above` a value, with 90% limits. It stores nothing.

    `rows` has them as texts, `figures` with each value and its limits apart, and `numbers` with all their digits.
    A raster of classes gives the hectares of each.
    """
    version = product_versions.look_up(database, body.product)
    if version and version.content.is_categorical:
        return Answer(_of_classes(database, version, *body.area(database)))
    answer = _answer_to(request, database, body)
    shown = area_figures(answer.table, body.thresholds())
    numbers = answer.table.frame.drop(columns=["geometry", "map_unit"]).to_dict("records")[0]
    outline = answer.table.frame.geometry.iloc[0]
    return Answer(_reply(dict(zip(shown.heads, shown.rows[0], strict=True)), numbers, answer.notes, outline))


@router.post("/prepare_area")
def prepare_area(request: Request, body: NamedMap) -> Answer:
    """Get a map's model ready, so that an area which is still being drawn is answered sooner. It stores nothing."""
    request.state.session.questions().prepare(body.product)
    return Answer({"product": body.product})


def _reply(figures: dict[str, Figure], numbers: Any, notes: list[Note], outline: shapely.Geometry) -> dict[str, Any]:
    return {
        "heads": list(figures),
        "rows": [[str(figure) for figure in figures.values()]],
        "figures": [vars(figure) for figure in figures.values()],
        "numbers": numbers,
        "notes": notes,
        "shape": shapely.geometry.mapping(outline),
    }


def _of_classes(database: Database, version: Version, name: str, outline: shapely.Geometry) -> dict[str, Any]:
    check_outline(outline)
    areas = class_areas(database, version, outline)
    mapped_ha = sum(areas.hectares.values())
    figures = {"Area": Figure(name), "Mapped (ha)": Figure(amount(mapped_ha))}
    for code, area_ha in areas.hectares.items():
        figures[f"Class {code} (ha)"] = Figure(amount(area_ha), f"{area_ha / mapped_ha:.0%} of the area")
    doubt = "it states no uncertainty"
    if areas.certainty is not None:
        doubt = f"it expects to be right on {areas.certainty:.0%} of this land, and shows too little of a rare class"
    notes = [Note(f"These are the hectares on the map, and have no limits: {doubt}.")]
    return _reply(figures, areas.hectares, notes, outline)


def _answer_to(request: Request, database: Database, question: Question) -> AreaAnswer:
    questions = request.state.session.questions()
    return questions.about(question.product, *question.area(database), question.thresholds(), question.depth)


def asked_area(request: Request, database: Database, written: str) -> report.AskedArea:
    """The answer to a `Question` that is written as JSON, for a report."""
    try:
        question = Question.model_validate_json(written)
    except ValidationError:
        raise BisError("The question about an area cannot be read.", "Draw the area again.") from None
    table = _answer_to(request, database, question).table
    version = product_versions.look_up(database, question.product)
    depth_cm = question.depth or (version.content.subject.depth_cm if version else None)
    title = table.description.replace("_", " ").replace("by polygon", "in the chosen area")
    return report.AskedArea(table, question.thresholds(), f"{title}, {in_words(depth_cm)}" if depth_cm else title)
