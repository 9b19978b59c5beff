"""A quicker way to hand numbers to Cubist.

The package writes its input as text a column and a cell at a time, which takes nine tenths of a fit to wide spectra.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

_WRITER = "_make_data_string"


@contextmanager
def quick_text() -> Iterator[None]:
    """Have the package write the same numbers a row at a time. A release of it that works otherwise is left alone.

    The caller holds the lock on Cubist.
    """
    module = import_module("cubist.cubist")
    own = getattr(module, _WRITER, None)

    def write(x: pd.DataFrame, *others: Any, **named: Any) -> str:
        assert own is not None
        is_plain = x.shape[1] > 1 and named.get("w") is None and len(others) < 2 and set(x.dtypes) == {np.dtype(float)}
        if not is_plain or not np.isfinite(rest := x.to_numpy()[:, 1:]).all():
            return str(own(x, *others, **named))
        starts, form = own(x.iloc[:, :1].copy(), *others, **named).split("\n"), ",%.15g" * rest.shape[1]
        return "\n".join(start + form % tuple(row.tolist()) for start, row in zip(starts, rest, strict=True))

    trial = pd.DataFrame({"a": [0.5, -2.0], "b": [1.25, 3.0]})
    if own is None or write(trial.copy()) != own(trial.copy()):
        yield
        return
    setattr(module, _WRITER, write)
    try:
        yield
    finally:
        setattr(module, _WRITER, own)
