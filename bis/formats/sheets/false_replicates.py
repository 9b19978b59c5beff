"""Refusing a sheet whose values would be stored as replicates, although a column seems to tell them apart."""

from bis.errors import BisError
from bis.formats.finder import date_judge
from bis.formats.finder.id_judge import count_of
from bis.formats.finder.verdicts import Sureness
from bis.formats.sheets.column_search import ColumnSearch
from bis.formats.sheets.depth_columns import depths_left
from bis.formats.sheets.id_columns import MEASUREMENT_ROLES, site_columns
from bis.formats.sheets.unsure_columns import if_so_or_not, may_be


def refuse_false_replicates(search: ColumnSearch) -> None:
    """Refuse a depth or a date that was too unsure to take, if rows of one site differ only in that."""
    profile, layout = search.profiles[search.last], search.layouts[search.last]
    if search.mapping.replicates or not layout.batches:
        return
    dates = [
        verdict
        for index, verdict in search.left
        if index == search.last
        and verdict.meaning in (date_judge.DATE, date_judge.YEAR, date_judge.MONTH, date_judge.DAY)
        and verdict.sureness is Sureness.LIKELY
    ]
    for verdict in (*depths_left(search), *dates):
        sites = profile.keys(site_columns(layout), written_once=True)
        measurements = profile.keys(layout.columns_of(MEASUREMENT_ROLES))
        texts = profile[verdict.column].cells
        if verdict in dates:  # readings at several times of one day are replicates
            texts = texts.str.replace(r"[ T]\d\d?:.*", "", regex=True)
        is_filled = (texts != "").to_numpy()
        known = sites[is_filled], measurements[is_filled]
        if count_of(*known, texts.factorize()[0][is_filled]) > count_of(*known):
            cause = f"{may_be(profile.table, verdict)}. Without it, the values of one site would count as replicates."
            raise BisError(cause, if_so_or_not(profile.table, verdict))
