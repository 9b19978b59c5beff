"""Job keys that had no effect or only a wrong one, which releases up to schema version 3 accepted and stored.

Migration 4 takes them out of the stored definitions. The parameters of a run are a record and stay as they are, so
there they are left out on reading.
"""

import copy
from typing import Any

_WITH_ONE_SCALE = ("area_to_point", "calculate", "local_adaptation", "texture")
_OF_A_VARIOGRAM_FIT = ("anisotropic", "fit", "cutoff", "lags", "robust")


def without_idle_keys(stored: dict[str, Any]) -> dict[str, Any]:
    """A job's definition or a run's parameters, without those keys."""
    keys = copy.deepcopy(stored)
    method = keys.get("method")
    if method in _WITH_ONE_SCALE:
        keys.pop("transform", None)
    if method == "calculate":  # it has no points
        keys.pop("depths", None)
        keys.pop("evaluate", None)
    if not (keys.get("depth") or keys.get("depths")):
        keys.pop("depth_method", None)
    if method == "compare":  # false only gave errors that were too small
        keys.pop("refit", None)
    if not keys.get("non_negative"):  # false only let a map pass the property's bounds
        keys.pop("non_negative", None)
    if _is_selection_implied(keys):
        del keys["select"]
    if method in ("stock", "stock_change") and _are_stones_by_volume_anyway(keys):
        del keys["stones_by"]
    for model in (keys, keys.get("presence") or {}):
        variogram = model.get("variogram")
        if not isinstance(variogram, dict):
            continue
        if method == "sample_size":  # it fits none
            for name in _OF_A_VARIOGRAM_FIT:
                variogram.pop(name, None)
        elif variogram.get("anisotropic") and (variogram.get("angle"), variogram.get("ratio")) != (None, None):
            del variogram["anisotropic"]  # a direction or a ratio implies it
    return keys


def _are_stones_by_volume_anyway(keys: dict[str, Any]) -> bool:
    return keys.get("stones_by") == "volume" and keys.get("stones", "coarse_fragments") == "coarse_fragments"


def _is_selection_implied(keys: dict[str, Any]) -> bool:
    """Whether `select` is set although each trend has signs or a group of covariates, either of which implies it."""
    if not keys.get("select"):
        return False
    covariates = keys.get("covariates") or []
    signs = keys.get("signs") or {}
    if not (signs or _has_group(covariates)):
        return False
    if keys["method"] != "two_step":
        return True
    presence = keys.get("presence") or {}
    if presence.get("covariates") is not None:
        covariates = presence["covariates"]
    if presence.get("signs") is not None:
        return bool(presence["signs"]) or _has_group(covariates)
    return not _names_among(covariates).isdisjoint(signs) or _has_group(covariates)


def _has_group(covariates: list[str | list[str]]) -> bool:
    return any(isinstance(group, list) and len(group) > 1 for group in covariates)


def _names_among(covariates: list[str | list[str]]) -> set[str]:
    groups = [[group] if isinstance(group, str) else group for group in covariates]
    return {name.removesuffix("^2") for group in groups for name in group}
