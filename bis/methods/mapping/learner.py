"""What a mapping method offers to `compare`, through a function `learners(parameters, inputs, refit)`."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from bis.stats.arrays import Floats


@dataclass(frozen=True)
class Learner:
    """A method's points, with survey, site, x, y and `observed`, and a way to predict some of them from others.

    `predict(known, asked)` gives the predictions in the property's unit, and the squared deviation ratios.
    """

    rows: pd.DataFrame
    predict: Callable[[pd.DataFrame, pd.DataFrame], tuple[Floats, Floats]]
