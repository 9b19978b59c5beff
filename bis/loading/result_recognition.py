"""Telling a sheet of results by number from a sheet of sites, since its numbers would make false sites."""

import pandas as pd

from bis.errors import BisError, listing
from bis.formats.finder.column_profiles import TableProfile
from bis.formats.finder.id_judge import best_titled
from bis.formats.finder.id_titles import names_sites
from bis.formats.finder.role_titles import USUAL_TITLES
from bis.formats.finder.usual_titles import column_titled
from bis.formats.lab_results.known_samples import KnownSamples
from bis.formats.lab_results.number_column import SITE_TITLES, Candidate, Claim, candidates_in, claim_of, likeliest
from bis.formats.sheets.analytes import find_long_columns
from bis.formats.sheets.coordinates import is_placed
from bis.formats.sheets.field_data import FieldData
from bis.formats.sheets.judged_columns import likely_batches
from bis.formats.sheets.layout import search_so_far
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.table import Table
from bis.messages import AddOption, Option, WithCommand
from bis.soil.properties import Property
from bis.store.database import Database
from bis.store.field.sample_lookup import has_any_site, known_samples


def numbers_in(
    table: Table,
    mapping: Mapping,
    properties: dict[str, Property],
    samples: KnownSamples,
    database: Database | None,
    survey: str | None = None,
) -> Candidate | None:
    """The column of numbers, if a table without coordinates is a lab's: by its cells, or else by its titles."""
    best = likeliest(candidates_in(table, mapping, properties, samples))
    if best is None:
        return None
    if (best.may_be_chance and best.claim < Claim.ANY_ID) or not _has_values(table, mapping, properties):
        return best if best.known_count and not best.may_be_chance else None
    cells = table.cells[best.column]
    if database and has_any_site(database, cells.unique().tolist(), survey):
        # Sites may be named after their samples. It is a lab's only if it has numbers of samples from other sites.
        if best.claim < Claim.SAMPLE:
            return None
        stored = samples.of_survey(survey).rows
        return best if (stored["number"].isin(cells.head(1000)) & (stored["number"] != stored.site)).any() else None
    site_columns = _titled_as_sites(table, best)
    if best.known_count:
        is_chance = best.may_be_chance and site_columns and not _fits_the_sites(table, best, site_columns[0], samples)
        return None if is_chance else best
    return None if site_columns or _has_depths(table, mapping, properties) else best


def _titled_as_sites(table: Table, numbers: Candidate) -> list[int]:
    """The other columns whose titles name a site, a plot or the like. Those that say 'site' come first."""
    columns = [column for column, title in enumerate(table.titles) if names_sites(title) and column != numbers.column]
    return sorted(columns, key=lambda column: "site" not in table.titles[column].key)


def _fits_the_sites(table: Table, numbers: Candidate, site_column: int, samples: KnownSamples) -> bool:
    """Whether most of the known numbers stand beside the site of their sample."""
    in_file = pd.DataFrame({"number": table.cells[numbers.column], "named_site": table.cells[site_column]})
    both = in_file.merge(samples.rows, on="number")
    return bool((both.named_site == both.site).mean() > 0.5)


def _has_values(table: Table, mapping: Mapping, properties: dict[str, Property]) -> bool:
    has_row_per_result = None not in find_long_columns(table, mapping, properties, ())
    return bool(has_row_per_result or mapping.value or likely_batches(table, properties, ()))


def _has_depths(table: Table, mapping: Mapping, properties: dict[str, Property]) -> bool:
    return search_so_far([table], mapping, properties, profiles=False).layouts[0].has_depths


def refuse_results_by_number(
    database: Database, table: Table, mapping: Mapping, properties: dict[str, Property], survey: str | None
) -> None:
    """Refuse a sheet that was given as one of sites, and has numbers of samples in place of positions or sites."""
    is_named_by_parts = mapping.id and "+" in mapping.id and not table.matches(mapping.id)
    if is_placed(table, mapping) or is_named_by_parts:
        return
    named_sites = [column for title in ([mapping.id] if mapping.id else SITE_TITLES) for column in table.matches(title)]
    if named_sites and has_any_site(database, table.cells[named_sites[0]].unique().tolist(), survey):
        return
    samples = known_samples(database)
    numbers = numbers_in(table, mapping, properties, samples, database, survey)
    if numbers is None or _names_the_sites_too(table, numbers, samples, database, survey):
        return
    title = table.header[numbers.column]
    remedy = "Load a lab's results by number " + WithCommand("load results") + "."
    if numbers.known_count:
        raise BisError(f"The column '{title}' of {table.name} has the numbers of stored samples, not of sites.", remedy)
    coordinates = Option("x") + " and " + Option("y") + f", among: {listing(table.header, 30)}."
    raise BisError(
        f"The coordinates of {table.name} were not found, and its column '{title}' names no stored site.",
        remedy + " Only if it is a field sheet of new sites, name their coordinates with " + coordinates,
    )


def refuse_results_astray(
    database: Database, data: FieldData, mapping: Mapping, properties: dict[str, Property]
) -> None:
    """Refuse results by site that also have their samples' numbers, and would get a later date or lose their depths."""
    table, roles = data.ledger.tables[0], data.layouts[0].roles
    is_titled_as_samples = any(claim_of(title) >= Claim.SAMPLE for title in table.header)
    if "x" in roles or table.export or not data.observations or not is_titled_as_samples:
        return
    samples = known_samples(database)
    numbers = likeliest(candidates_in(table, mapping, properties, samples))
    if numbers is None or numbers.claim < Claim.SAMPLE or numbers.column == roles.get("id"):
        return
    by_layer = [frame for frame in data.observations if not properties[frame.attrs["property"]].whole_profile]
    if not by_layer:
        return
    results = pd.concat(frame.reindex(columns=["site", "row", "observed_on", "top_cm"]) for frame in by_layer)
    results["number"] = table.cells[numbers.column].to_numpy()[results.row]
    results = results.merge(data.sites[["site", "survey", "name"]], on="site").drop(columns="site")
    stored = samples.rows.rename(columns={"site": "name"})
    both = results.merge(stored, on=["survey", "name", "number"], suffixes=("", "_stored"))
    is_astray = both.observed_on > both.observed_on_stored
    if "aliquot" not in roles:  # a row that is read with its number takes the depths of its sample
        is_astray |= both.top_cm.isna() & both.top_cm_stored.notna()
    if not is_astray.any():
        return
    title = table.header[numbers.column]
    otherwise = "If they are other samples, give them other numbers, or " + AddOption("ignore", [title]) + "."
    if "aliquot" in roles:
        otherwise = "If the sheet corrects the samples themselves, " + AddOption("replace", True) + "."
    raise BisError(
        f"The column '{title}' of {table.name} has the numbers of stored samples, whose results would get a later "
        f"date or no depths: {listing(both['number'][is_astray].unique(), 5)}.",
        "Load a lab's results by number " + WithCommand("load results") + ". " + otherwise,
    )


def _names_the_sites_too(
    table: Table, numbers: Candidate, samples: KnownSamples, database: Database, survey: str | None
) -> bool:
    """Whether another column has the sites. One titled 'id' may be a lab's running number, so it must fit."""
    others = [cells for cells in TableProfile(table) if cells.column != numbers.column]
    column = column_titled(table, USUAL_TITLES["id"], [cells.column for cells in others])
    column = best_titled(others) if column is None else column
    if column is None:
        return False
    if table.titles[column].key == "id" and numbers.known_count:
        return _fits_the_sites(table, numbers, column, samples)
    return has_any_site(database, table.cells[column].unique().tolist(), survey)
