"""Every key of every method either changes the result or is refused. The keys are found from the methods."""

import copy
import json
import pickle
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from support import key_world
from support.key_cases import LIFT_A_REFUSAL, VALUES, VARIANTS

from bis.errors import BisError
from bis.methods import method_module, method_names, run_method
from bis.methods.geostatistics.variograms import StructureKeys
from bis.runs.definitions import parse_job
from bis.runs.job_keys import keys_of
from bis.runs.tile_computing import computed_tiles
from bis.stats.disaggregation.reconciliation import reconcile
from bis.stats.geostatistics.fitting import fit_reml
from bis.store.jobs.inputs import Inputs
from bis.store.revisions import latest_revision


@dataclass
class RememberingInputs(Inputs):
    """Asks the database each question once."""

    answers: dict = field(default_factory=dict)


def _remembered(name):
    def read(self, *arguments, **keywords):
        if (question := repr((name, arguments, keywords))) not in self.answers:
            self.answers[question] = getattr(Inputs, name)(self, *arguments, **keywords)
        return copy.deepcopy(self.answers[question])

    return read


for _name in ("measured", "values", "design", "sample", "version", "table", "making_of", "sites_behind"):
    setattr(RememberingInputs, _name, _remembered(_name))


def _once_for_the_same_arguments(fit):
    outcomes = {}

    def remembered(*arguments, **keywords):
        if (asked := pickle.dumps((arguments, keywords))) not in outcomes:
            outcomes[asked] = fit(*arguments, **keywords)
        return outcomes[asked]

    return remembered


@pytest.fixture(autouse=True)
def _fits_are_remembered(monkeypatch):
    """Most keys leave the points of a variogram as they were, and fitting it takes most of the time."""
    remembered = _once_for_the_same_arguments(fit_reml)
    for module in ("geostatistics.variograms", "pipeline.error_correlation"):
        monkeypatch.setattr(f"bis.methods.{module}.fit_reml", remembered)
    monkeypatch.setattr("bis.methods.disaggregation.map_errors.reconcile", _once_for_the_same_arguments(reconcile))


@pytest.fixture(scope="module")
def inputs(databases, tmp_path_factory):
    with key_world.connected(databases, tmp_path_factory.mktemp("keys")) as soil:
        yield RememberingInputs(soil._database, latest_revision(soil._database), "trial")


def outcome(method, keys, inputs, cross_validated):
    """A job's products and metrics by name, and its notes. The model and any words are left out: they repeat keys."""
    job = parse_job({"name": "trial", "method": method} | keys)
    with ExitStack() as stack:
        stack.enter_context(mock.patch.multiple("bis.methods.ensemble.ensemble", TREES=4, TREES_IN_A_FOLD=2))
        if not cross_validated:
            stack.enter_context(
                mock.patch("bis.methods.pipeline.map_making.cross_validate", return_value=np.arange(3.0))
            )
            stack.enter_context(mock.patch("bis.methods.pipeline.cross_validation.refitted", return_value=([], "")))
        result = run_method(method, job.parameters, inputs)
    numbers = {f"metric {name}": np.array([value], float) for name, value in result.metrics.items()}
    for name, table in result.tables.items():
        numbers |= {f"{name}.{column}": table.frame[column].to_numpy() for column in table.frame if column != "note"}
    assert not result.rasters or pickle.dumps(result.rasters.compute), "Dask must be able to send it."
    for computed in computed_tiles(result.rasters, list(result.rasters.grid.tiles())) if result.rasters else ():
        numbers |= {name: tile.cells for name, tile in computed.tiles.items()}
        numbers |= {"can be kept": np.array([bool(result.rasters.fingerprint)])}
    return numbers, result.notes


def differ(first, second):
    """Whether two outcomes differ by more than rounding."""

    def is_same(one, other):
        if one.shape == other.shape and one.dtype.kind == other.dtype.kind == "f":
            return np.allclose(one, other, rtol=1e-6, atol=1e-9, equal_nan=True)
        return pd.Series(one.ravel()).equals(pd.Series(other.ravel()))

    return first.keys() != second.keys() or not all(is_same(first[name], second[name]) for name in first)


def every_key(method):
    """A method's keys, with those of its tables and of the first two in any list of tables."""
    model = method_module(method).Parameters
    for key in keys_of(model):
        if not key.is_table:
            yield key
        if key.form == "list of (table)":
            assert key.path[-1] == "structures", "Say here which table this list holds."
            for number in "01":
                yield from keys_of(StructureKeys, (*key.path, number))


def other_values(method, key, keys):
    """The values that a key is changed to. A key in a list that the job does not have gets none."""
    now = keys
    for name in key.path:
        if name.isdigit() and not now:
            return []
        now = now[int(name)] if name.isdigit() else (now or {}).get(name)
    names = [".".join((method, *key.path)[start:]) for start in range(len(key.path) + 1)]
    values = next((VALUES[name] for name in names if name in VALUES), None)
    if values is None and (key.form == "true, false" or key.form.endswith('"')):
        values = json.loads(f"[{key.form}]")
    assert values, f"Add a value for {names[0]} to key_cases.VALUES."
    return [value for value in values if value != (key.default if now is None else now)]


def changed(keys, path, value):
    if not path:
        return value
    if path[0].isdigit():
        return [changed(table, path[1:], value) if str(n) == path[0] else table for n, table in enumerate(keys)]
    return keys | {path[0]: changed(keys.get(path[0], {}), path[1:], value)}


def verdicts(method, keys, inputs, only=None):
    """What a changed key does: it has an 'effect', is 'refused', is 'noted' as idle for these data, or is 'ignored'."""
    keys = {name: value for name, value in keys.items() if value is not None}
    before = cache(lambda cross_validated: outcome(method, keys, inputs, cross_validated)[0])
    assert not differ(before(False), outcome(method, keys, inputs, False)[0]), "Chance would pass for an effect."

    def verdict(key, value):
        for cross_validated in (False, True):  # it takes most of the time, and few keys need it to show their effect
            other = changed(keys, key.path, value)
            if key.path == ("depths",):  # it takes the place of depth
                other.pop("depth", None)
            if key.path == ("signs",):  # and this that of select
                other.pop("select", None)
            try:
                after, notes = outcome(method, other, inputs, cross_validated)
            except BisError:
                return "refused"
            if differ(before(cross_validated), after):
                return "effect"
        return "noted" if f"{'.'.join(key.path)} has no effect" in " ".join(notes) else "ignored"

    verdicts_by_key = {}
    for key in (key for key in every_key(method) if only in (None, key.path[0])):
        seen = verdicts_by_key.setdefault(".".join(name for name in key.path if not name.isdigit()), set())
        for value in other_values(method, key, keys):
            if "effect" not in seen:
                seen.add(verdict(key, value))
    return {name: min(seen, default="") for name, seen in verdicts_by_key.items()}


@pytest.mark.parametrize("method", method_names())
@pytest.mark.exhaustive
def test_each_key_changes_the_result_or_is_refused(method, inputs):
    variants = VARIANTS[method]
    table = pd.DataFrame({name: verdicts(method, keys, inputs) for name, keys in variants.items()})
    if "realisations" in table.index:  # a seed may need them
        drawn = [*variants.values()][-1] | {"realisations": 2, "seed": 1}
        table.loc["seed", "with realisations"] = verdicts(method, drawn, inputs, only="seed")["seed"]
    ignored = [f"{name} in {variant}" for (name, variant), verdict in table.stack().items() if verdict == "ignored"]
    always_idle = [
        name for name in table.index[~table.eq("effect").any(axis=1)] if f"{method}.{name}" not in LIFT_A_REFUSAL
    ]
    # These say that they are idle: peat_update draws nothing, and the property of these maps is never negative.
    if noted := {"peat_update": "seed", "area_to_point": "non_negative"}.get(method):
        assert "noted" in set(table.loc[noted])
        always_idle.remove(noted)
    assert ignored == []
    assert always_idle == [], "A refusal proves little unless the same change works in another variant."
