"""Reading what each row says of its site, and joining a table of horizons to its table of sites."""

import numpy as np
import pandas as pd

from bis.errors import BisError
from bis.formats.sheets.agreement import VISIT
from bis.formats.sheets.column_roles import ID_ROLES, Layout
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.places import read_positions
from bis.formats.sheets.visits import read_dates
from bis.formats.tables.columns import Columns
from bis.messages import Option

OUTCOMES = ("sampled", "refused", "not soil")
_LONGEST_ID = 200


def read_site_rows(
    reader: Columns, layout: Layout, mapping: Mapping, survey: str | None, srid: int | None
) -> pd.DataFrame:
    """What each row says of its site. The column `site` numbers the sites, with -1 for a row that names none."""
    roles = layout.roles
    rows = pd.DataFrame({"row": reader.rows})
    rows["survey"] = _surveys(reader, roles, survey)
    datum_error_m = np.full(len(rows), np.nan)
    if "x" in roles:
        positions = read_positions(reader, roles, mapping, srid)
        rows[["x", "y"]] = positions.xy
        rows[["delivered_x", "delivered_y"]] = positions.delivered
        rows["delivered_crs"] = positions.crs
        datum_error_m = positions.shift_m
    if "id" in roles:
        rows["name"] = _ids(reader, layout)
        is_too_long = rows["name"].str.len().to_numpy() > _LONGEST_ID
        reader.blame_cells(is_too_long, roles["id"], "is too long for an id.", "Shorten it.", whole_site=True)
    else:
        rows["name"] = names_by_position(rows)
    rows["site"] = rows[["survey", "name"]].groupby(["survey", "name"], sort=False).ngroup().fillna(-1).astype(int)

    for role in ("stratum", "primary_unit"):
        if role in roles:
            rows[role] = reader.text(roles[role])
    accuracy_m = reader.numbers(roles.get("accuracy"), "m")
    if "accuracy" in roles:
        reader.blame_cells(accuracy_m < 0, roles["accuracy"], "is negative.", "Give metres.")
    is_shifted = datum_error_m > 0
    if "accuracy" in roles or is_shifted.any():
        with_datum_error_m = np.hypot(np.nan_to_num(accuracy_m), datum_error_m).round(1)
        rows["accuracy_m"] = np.where(is_shifted, with_datum_error_m, accuracy_m)
    if "outcome" in roles:
        rows["outcome"] = _outcomes(reader, roles["outcome"])
    for name, column in layout.labels.items():
        rows[f"label {name}"] = reader.text(column)
    return rows


def _surveys(reader: Columns, roles: dict[str, int], survey: str | None) -> str | pd.Series:
    if survey is not None and survey.strip():
        return survey
    if survey is None and "survey" in roles:
        reader.require(roles["survey"], "the survey", whole_site=True)
        return reader.text(roles["survey"])
    raise BisError("Name the survey that these sites belong to, with " + Option("survey") + ".")


def names_by_position(sites: pd.DataFrame) -> pd.Series:
    """The names of sites without an id, from their x and y."""
    names = [f"{x:.3f} {y:.3f}".replace(".000", "") for x, y in zip(sites.x.tolist(), sites.y.tolist(), strict=True)]
    return pd.Series(names, sites.index, "str").mask(sites.x.isna())


def _ids(reader: Columns, layout: Layout) -> pd.Series:
    """Each row's id. The parts of one in several columns are joined by an underscore."""
    columns = layout.columns_of(ID_ROLES)
    for column in columns:
        reader.require(column, "the id", whole_site=True)
        reader.ledger.mark_unidentified(reader.rows[reader.is_empty(column)])
    names = reader.text(columns[0])
    for column in columns[1:]:
        names = names + "_" + reader.text(column)
    return names


def _outcomes(reader: Columns, column: int) -> pd.Series:
    outcomes = reader.text(column).str.lower().str.replace(r"[-_]", " ", regex=True)
    is_unknown = (outcomes.notna() & ~outcomes.isin(OUTCOMES)).to_numpy()
    reader.blame_cells(is_unknown, column, "is not an outcome.", "Write sampled, refused or not soil.")
    return outcomes


def joined_to_sites(reader: Columns, layout: Layout, site_rows: pd.DataFrame, visits: pd.DataFrame) -> pd.DataFrame:
    """The site and date of each row of a table of horizons. `visits` has those of each row of the table of sites."""
    id_column, sites_file = layout.roles["id"], reader.ledger.tables[0].name
    names = _ids(reader, layout)
    sites = site_rows[site_rows.site >= 0].drop_duplicates("site")
    if sites["name"].duplicated().any():
        cause = f"Several surveys in {sites_file} use the same ids, so horizons cannot be joined."
        raise BisError(cause, "Load each by itself.")
    site_positions = pd.Index(sites["name"]).get_indexer(pd.Index(names))
    is_unknown = (site_positions < 0) & names.notna().to_numpy()
    remedy = "Add the site, or correct the id."
    reader.blame_cells(is_unknown, id_column, f"is not in {sites_file}.", remedy, whole_site=True)
    site_numbers = np.append(sites.site.to_numpy(), -1)  # the last is for the position -1, of an unknown id
    layers = pd.DataFrame({"site": site_numbers[site_positions], "row": reader.rows})
    if layout.has_dates:
        return layers.assign(**read_dates(reader, layout))

    visits = visits[visits.site >= 0].drop_duplicates(VISIT)
    reader.ledger.add(
        visits.row[visits.duplicated("site")].to_numpy(),
        None,
        "the site has another date too, and its horizons have none.",
        "Add the date column to them.",
        whole_site=True,
    )
    dated = layers.merge(visits.drop_duplicates("site").drop(columns="row"), "left", "site")
    return dated.assign(date_precision=dated.date_precision.fillna(dated.date_precision.cat.categories[0]))
