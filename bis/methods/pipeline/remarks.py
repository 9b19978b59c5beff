"""The notes on the cells of a map that are empty, or that need a second look."""

from collections.abc import Iterable
from functools import partial

from bis.messages import Note
from bis.methods.base.result import Remark


def remarks_on_cells(property_name: str, gap: str, alternatives: Iterable[str]) -> dict[str, Remark]:
    """The remark for each count that a map's tiles give. `gap` says why the model leaves cells empty."""
    remarks: dict[str, Remark] = {
        "no_covariate": _no_covariate,
        "extrapolated": _extrapolated,
        "not_applicable": _not_applicable,
        "held": _held_back,
        "no_model": partial(_no_model, gap),
        "impossible": partial(_out_of_bounds, "the mean", property_name),
    }
    for name in alternatives:
        remarks[f"impossible_{name}"] = partial(_out_of_bounds, f"the {name} map", property_name)
    return remarks


def _no_covariate(count: int) -> Note:
    return Note(f"{count:,} cells of the grid are empty because a covariate is missing there.")


def _extrapolated(count: int) -> Note:
    return Note(
        f"{count:,} cells have a covariate outside its range at the points, or a class that no point has.",
        "See the layer 'extrapolated'.",
    )


def _not_applicable(count: int) -> Note:
    return Note(
        f"{count:,} cells are further from the points, or less like them, than any that cross-validation could test. "
        "The stated accuracy does not hold there, and pictures hatch them.",
        "They are 0 in the layer 'applicable'.",
    )


def _held_back(count: int) -> Note:
    return Note(
        f"In {count:,} cells a covariate lies further outside its range at the points than that range is wide. "
        "The trend was not extended beyond that distance."
    )


def _no_model(gap: str, count: int) -> Note:
    return Note(f"{count:,} cells are empty because {gap}.")


def _out_of_bounds(layer: str, property_name: str, count: int) -> Note:
    return Note(f"In {count:,} cells {layer} lay outside the bounds of {property_name}, and was set to the bound.")
