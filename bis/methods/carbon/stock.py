"""Each core's stock of carbon, to a depth or to a mass of soil (Viscarra Rossel et al. 2016, 2.5)."""

from typing import Literal

import pandas as pd

from bis import progress
from bis.errors import BisError, counted, listing
from bis.methods.base.parameters import Depth, Keys, Names, Positive, Product, Years
from bis.methods.base.result import Result, amount
from bis.methods.carbon.cores import SITE, Cores, read_down_cores
from bis.stats.sensors.stocks import IncompleteError, core_stock
from bis.store.inputs import Inputs
from bis.store.tabular import Tabular


class Parameters(Keys):
    depth: Depth
    """Top and bottom in cm. A site's bedrock_depth ends it sooner."""
    property: str = "organic_carbon"
    """Any content by mass of the fine earth."""
    surveys: Names | None = None
    """The surveys to use. By default all."""
    years: Years | None = None
    """Use only these years."""
    visits: Literal["latest", "all"] = "latest"
    """Whether a revisited site gives a stock for its latest visit, or for each."""
    content: Product | None = None
    """Predictions of the property, in place of its observations."""
    bulk_density: Product | None = None
    """Predictions of bulk density, in place of its observations."""
    soil_mass: Positive | None = None
    """Give the stock in this many t/ha of fine earth, which compaction does not change. `depth` must reach that far."""


def run(parameters: Parameters, inputs: Inputs) -> Result:
    """Sum content times density times thickness down each core, less the stones."""
    result, request = Result(), {"surveys": parameters.surveys, "years": parameters.years}
    carbon = read_down_cores(inputs, parameters.property, "g/kg", parameters.content, request)
    density = read_down_cores(inputs, "bulk_density", "g/cm3", parameters.bulk_density, request)
    if not len(carbon):
        raise BisError(
            f"There are no values of {parameters.property} with a top and a bottom. Load them with --top and --bottom."
        )
    parts = [Cores(each) for each in (carbon, density, read_down_cores(inputs, "coarse_fragments", "%", None, request))]
    rock = inputs.values({"property": "bedrock_depth", "surveys": parameters.surveys, "visits": "latest"})[0]
    bedrock = rock[rock.low == rock.high].groupby(SITE).low.mean().to_dict()
    if "x" not in carbon:
        sites = [inputs.design(name)[["site", "x", "y"]].assign(survey=name) for name in sorted(carbon.survey.unique())]
        carbon = carbon.merge(pd.concat(sites), on=SITE)
    visits = carbon.sort_values([*SITE, "observed_on"], na_position="first").drop_duplicates(
        SITE + ["observed_on"] * (parameters.visits == "all"), keep="last"
    )
    (top, bottom), whole, short = parameters.depth, [], []
    for row in progress.track(visits.itertuples(), "Summing cores", len(visits)):
        end = max(min(bottom, bedrock.get((row.survey, row.site), bottom)), top)
        day = None if pd.isna(row.observed_on) else f"{row.observed_on:%Y-%m-%d}"
        place = {"survey": row.survey, "site": row.site, "x": row.x, "y": row.y, "observed_on": day}
        try:
            content, mass, stones = (each.of(row.survey, row.site, row.observed_on) for each in parts)
            found = core_stock(content, mass, stones, top, end, parameters.soil_mass)
            if parameters.soil_mass and found.soil_mass < parameters.soil_mass * (1 - 1e-9) and end == bottom:
                raise IncompleteError(f"it holds only {found.soil_mass:.0f} t/ha of soil down to {bottom:g} cm")
        except IncompleteError as error:
            short.append(place | {"reason": str(error)})
        else:
            whole.append(place | vars(found) | {"ends_on_bedrock": end < bottom})
    named = listing((f"{each['site']}: {each['reason']}" for each in short), 4)
    if not whole:
        raise BisError(
            f"No core is complete from {top:g} to {bottom:g} cm ({named}). "
            "Load what is missing, or choose another depth."
        )
    if short:
        result.notes.append(
            f"{counted(len(short), 'core')} have no stock ({named}). The product 'incomplete' lists them."
        )
    title = f"Stock of {parameters.property}, " + (
        f"in {parameters.soil_mass:g} t/ha of soil" if parameters.soil_mass else f"{top:g} to {bottom:g} cm"
    )
    result.tables["points"] = Tabular(
        pd.DataFrame(whole), title, units={"stock": "t/ha", "soil_mass": "t/ha"}, facts={"value": "stock"}
    )
    result.tables["incomplete"] = Tabular(
        pd.DataFrame(short, columns=[*SITE, "observed_on", "reason"]), "Cores without a stock"
    )
    result.measure("cores", {"complete": len(whole), "incomplete": len(short)})
    mean = amount(result.tables["points"].frame.stock.mean(), "t/ha")
    result.summary.append(
        f"The plain mean of {counted(len(whole), 'core')} is {mean}. A baseline job gives the area's."
    )
    return result
