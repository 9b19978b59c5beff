"""Telling what a negative depth is: litter above the surface, or soil in a file that counts downwards from zero."""

import numpy as np
import pandas as pd

from bis.errors import BisError
from bis.formats.cells.titles import words_of
from bis.formats.tables.columns import Columns
from bis.messages import AddOption, Note
from bis.stats.arrays import Floats, Integers

_THICK_LITTER_CM = 20
"""Few forest floors are this thick, and few surveys of the soil stop short of it."""
_LITTER_DESIGNATION = r"\d?(?:O|L|F|H)[A-Za-z]{0,2}\d?|(?i:.*litter.*|.*strooisel.*|.*streu.*|.*auflage.*)"
_WORDS_FOR_A_BOTTOM = {"bottom", "bot", "lower", "base", "to", "hzdepb", "onder", "tot", "unten", "bis"}
_IF_LITTER = "they are litter, " + AddOption("negative_depths", "litter")
_IF_SOIL = "they lie below the surface, " + AddOption("negative_depths", "soil")


def counts_downwards(
    reader: Columns, roles: dict[str, int], tops: Floats, bottoms: Floats, sites: Integers | None, given: str | None
) -> bool:
    """Whether negative depths lie below the surface. A file that could mean either is refused.

    The depths are in cm, with the file's signs. `given` is the option `negative_depths`.
    """
    if given or reader.table.export or not ((tops < 0) | (bottoms < 0)).any():
        return given == "soil"
    bottoms = np.where(np.isfinite(bottoms), bottoms, tops)
    layers = pd.DataFrame({"site": -1 if sites is None else sites, "top": tops, "bottom": bottoms}).dropna()
    depths = layers[["top", "bottom"]].to_numpy(float)
    if depths.sum() >= 0:  # most of the profiles lie at positive depths
        return False
    lowest, highest = depths.min(), depths.max()
    falling_count, rising_count = (layers.bottom < layers.top).sum(), (layers.bottom > layers.top).sum()
    are_points = not falling_count and not rising_count
    is_called_litter = _is_called_litter(reader, roles, layers.index[layers.top < 0])
    if falling_count > rising_count:
        _refuse_heights(reader, layers)
    elif is_called_litter:
        return False
    elif not (are_points and highest <= 0 and -lowest >= _THICK_LITTER_CM / 2):
        if are_points or _may_be_swapped(reader, roles, layers):
            cause = f"{reader.table.name} has depths up to {-lowest:g} cm above the surface, as litter"
            cause += "." if are_points else ", or else it counts downwards and has top and bottom the other way round."
            raise BisError(cause, "If " + _IF_SOIL + ". If " + _IF_LITTER + ".")
        if highest <= 0:
            reader.note(Note("All the layers lie above the surface, as litter.", "If " + _IF_SOIL + "."))
        return False
    cause = f"The depths count downwards from zero, so {lowest:g} was read as {-lowest:g} cm below the surface"
    cause += ", and positive ones as litter." if highest > 0 else "."
    reader.note(Note(cause, "If " + _IF_LITTER + "." if are_points else ""))
    return True


def _is_called_litter(reader: Columns, roles: dict[str, int], positions: pd.Index) -> bool:
    if "designation" not in roles:
        return False
    designations = reader.text(roles["designation"])[positions].dropna()
    return bool(len(designations) and designations.str.fullmatch(_LITTER_DESIGNATION).all())


def _refuse_heights(reader: Columns, layers: pd.DataFrame) -> None:
    """Heights above sea level fall too, but each site starts at its own, and hardly any at zero."""
    starts = layers.groupby("site").top.max()
    mostly_touch_zero = (layers.top == 0).groupby(layers.site).any().mean() >= 0.5
    share_one_start = starts.max() <= 0 and starts.value_counts().max() > len(starts) / 2
    if not (mostly_touch_zero or share_one_start):
        raise BisError(
            f"The depths of {reader.table.name} fall and do not start at zero, so they may be heights.",
            "Subtract them from the height of the surface. If " + _IF_SOIL + " instead.",
        )


def _may_be_swapped(reader: Columns, roles: dict[str, int], layers: pd.DataFrame) -> bool:
    """Whether what reads as litter is titled the other way round, is listed from below, or is as thick as a soil."""
    if "top" in roles and _WORDS_FOR_A_BOTTOM & set(words_of(reader.table.header[roles["top"]])):
        return True
    steps = layers[layers.site >= 0].groupby("site").top.diff()
    if (steps < 0).sum() > (steps > 0).sum():
        return True
    has_soil = (layers.top >= 0).any()
    return not has_soil and -layers.groupby("site").top.min().median() >= _THICK_LITTER_CM
