"""How much of a total rests on estimates, and how much of its uncertainty comes from each source."""

import numpy as np
import pandas as pd

from bis.errors import counted, listing
from bis.methods.base.point_sources import ESTIMATED, SHARED_SD
from bis.methods.pipeline.training import Training
from bis.soil.subjects import Subject
from bis.store.products.tabular import Tabular

_MAPPING = "mapping from the profiles"


def error_budget(training: Training, overall: Tabular) -> Tabular | None:
    """The product `uncertainty`, if the points say which parts of their values were estimated."""
    rows, whole = training.rows[training.is_scored], overall.frame.iloc[0]
    sources = [name.removeprefix(ESTIMATED) for name in rows.columns if name.startswith(ESTIMATED)]
    if not sources or not whole.get("total_se", 0) > 0:
        return None
    sum_of_values = (rows.low + rows.high).sum() / 2
    estimated = [
        {
            "source": source,
            "profiles": int((rows[ESTIMATED + source] > 0).sum()),
            "share_of_total": rows[ESTIMATED + source].sum() / sum_of_values,
            "se": abs(rows[SHARED_SD + source].mean()) * whole.mapped_ha,
        }
        for source in sources
        if rows[ESTIMATED + source].any()
    ]
    # The sources are independent, so what the shared errors leave of the variance is that of the map itself.
    of_mapping = np.sqrt(max(whole.total_se**2 - sum(part["se"] ** 2 for part in estimated), 0))
    mapping = {"source": _MAPPING, "profiles": len(rows), "share_of_total": np.nan, "se": of_mapping}
    budget = pd.DataFrame([mapping, *estimated])
    budget["share_of_variance"] = budget.se**2 / np.sum(budget.se**2)
    title = "The sources of the total's uncertainty"
    return Tabular(budget, title, units={"se": overall.units["total"]}, subject=Subject(statistic="uncertainty"))


def budget_in_words(budget: Tabular) -> list[str]:
    """The same in two sentences."""
    mapping, *estimated = rows = budget.frame.to_dict("records")
    used = f"It rests on {counted(mapping['profiles'], 'profile')}"
    if not estimated:
        return [f"{used}, in which nothing had to be estimated. All its uncertainty comes from {_MAPPING}."]
    amounts = [f"{row['share_of_total']:.1%} on {row['source']} ({row['profiles']:,} of them)" for row in estimated]
    shares = [f"{row['share_of_variance']:.0%} from {row['source']}" for row in rows]
    return [f"{used}: {listing(amounts)}.", f"Of its uncertainty, as variance, there is {listing(shares)}."]
