"""Why a request for observations gives none: which of its choices excludes them, and what there is instead."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bis.errors import TooLittleDataError, counted, listing
from bis.messages import Key, Text, WithCommand
from bis.store.jobs.inputs import Inputs

_MOST_LISTED = 6


@dataclass(frozen=True)
class Stored:
    """The observations of a property as they were measured, at all depths and dates."""

    rows: pd.DataFrame

    @classmethod
    def of(cls, inputs: Inputs, name: str, **narrowing: Any) -> "Stored":
        """Looking at them is not recorded as a read of the job."""
        unrecorded = Inputs(inputs.database, inputs.revision, "")
        return cls(unrecorded.values({"property": name, "visits": "all"} | narrowing, classes=True)[0])

    @property
    def years(self) -> pd.Series:
        """The year of each, which may be missing."""
        return pd.to_datetime(self.rows.observed_on).dt.year

    @property
    def depths(self) -> list[tuple[float, float]]:
        """The different depth ranges, the commonest first."""
        return self.rows[["top_cm", "bottom_cm"]].dropna().value_counts(sort=False).nlargest(1000).index.tolist()

    def years_in_words(self) -> str:
        """Such as 'from 1998, 2008' or 'undated'."""
        years, undated = sorted(set(self.years.dropna().astype(int))), int(self.years.isna().sum())
        if not years:
            return "undated"
        named = ", ".join(map(str, years)) if len(years) <= _MOST_LISTED else f"{years[0]} to {years[-1]}"
        return f"from {named} ({undated:,} undated)" if undated else f"from {named}"

    def depths_in_words(self) -> str:
        """Such as 'at 0 to 30, 30 to 60 cm' or 'without a depth'."""
        if not self.depths:
            return "without a depth"
        if len(self.depths) > _MOST_LISTED:
            return f"in layers between {self.rows.top_cm.min():g} and {self.rows.bottom_cm.max():g} cm"
        return f"at {', '.join(f'{top:g} to {bottom:g}' for top, bottom in sorted(self.depths))} cm"


def nothing_to_use(inputs: Inputs, request: Mapping[str, Any], left_out: Mapping[str, int]) -> TooLittleDataError:
    """The refusal of a request without rows. Its choices are tried in turn, from the property down to the depth."""
    name = request["property"]
    reason, remedy = _excluding_choice(inputs, request)
    counts = "".join(f" Left out for {why}: {count:,}." for why, count in left_out.items())
    return TooLittleDataError(f"There are no observations of {name} that this job can use. {reason}{counts}", remedy)


def _excluding_choice(inputs: Inputs, request: Mapping[str, Any]) -> tuple[str, Text]:
    name, surveys, depth = request["property"], request.get("surveys"), request.get("depth")
    rows = Stored.of(inputs, name).rows
    if not len(rows):
        return "None is stored.", "Change " + Key("property") + ", or load some " + WithCommand("load") + "."
    if surveys and not rows.survey.isin(surveys).any():
        where = f"The {counted(len(rows), 'stored value')} are in {listing(rows.survey.unique())}"
        return f"{where}, and none is in {listing(surveys)}.", "Change " + Key("surveys") + "."

    stored = Stored.of(inputs, name, surveys=surveys, lab_methods=request.get("lab_methods"))
    if not len(stored.rows):
        return f"None is by {listing(request['lab_methods'])}.", "Change " + Key("lab_methods") + "."
    if years := request.get("years"):
        is_chosen = stored.years.between(*years)
        if not is_chosen.any():
            asked = f"{years[0]}" if years[0] == years[1] else f"{years[0]} to {years[1]}"
            reason = f"None is from {asked}: the {len(stored.rows):,} stored are {stored.years_in_words()}."
            return reason, "Change " + Key("years") + ", or leave that out."
        stored = Stored(stored.rows[is_chosen])
    there_are = f"the {len(stored.rows):,} stored were measured {stored.depths_in_words()}"
    if depth:
        remedy = "Change " + Key("depth") + ("." if stored.depths else " so that it is empty.")
        return f"None covers enough of {depth[0]:g} to {depth[1]:g} cm: {there_are}.", remedy
    return f"None can serve, though {there_are}.", "Give " + Key("depth") + "."
