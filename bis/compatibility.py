"""Keeps the import paths of earlier releases working. Each gives the very module that now lives elsewhere."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_GROUPED = {
    "geostatistics": "crossvalidation experimental fitting kriging lapack likelihood neighbourhoods points soft "
    "transforms variogram",
    "trends": "learners regression selection",
    "disaggregation": "area_to_point deconvolution supports",
    "sampling": "clusters directed",
    "peat": "decay peat_groups",
    "sensors": "spectra stocks tracks",
    "geometry": "coverage grid terrain",
}
MOVED = {
    **{f"bis.stats.{name}": f"bis.stats.{group}.{name}" for group in _GROUPED for name in _GROUPED[group].split()},
    "bis.stats.areas": "bis.stats.geostatistics.area_means",
    "bis.stats.design": "bis.stats.trends.design_matrix",
    "bis.stats.designs": "bis.stats.sampling.probability_samples",
    "bis.stats.survey": "bis.stats.sampling.estimators",
    "bis.methods.shared": "bis.methods.base",
    "bis.methods.shared.parameters": "bis.methods.base.parameters",
    "bis.methods.shared.result": "bis.methods.base.result",
}


class _Forwarder:
    """A finder and loader for Python's import system, which answers only for the paths in MOVED."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def forward_moved_imports() -> None:
    """Let the released paths be imported. Nothing is loaded until one is asked for."""
    sys.meta_path.insert(0, _Forwarder())  # type: ignore[arg-type]
