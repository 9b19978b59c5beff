"""Finding the columns that name a row's site, and keeping any other ids as labels or as the samples' numbers."""

import re
from collections.abc import Sequence
from dataclasses import replace

from bis.errors import BisError, listing
from bis.formats.finder import id_judge
from bis.formats.finder.column_profiles import TableProfile
from bis.formats.finder.id_titles import Named, id_title
from bis.formats.finder.questions import Answer, Question
from bis.formats.finder.role_titles import USUAL_TITLES
from bis.formats.finder.usual_titles import is_usual
from bis.formats.finder.verdicts import Sureness, Verdict
from bis.formats.sheets.column_roles import DATE_ROLES, DEPTH_ROLES, ID_ROLES, PLACE_ROLES, Layout
from bis.formats.sheets.column_search import ColumnSearch
from bis.formats.sheets.coordinates import named_in_option, no_coordinates
from bis.formats.sheets.site_columns import is_from_a_receiver
from bis.formats.sheets.unsure_columns import options_for, quoted_titles
from bis.formats.tables.table import no_column
from bis.messages import AddOption, Note, Option

MEASUREMENT_ROLES = (*DEPTH_ROLES, *DATE_ROLES, "analyte", "replicate", "lab_method")
"""Rows of one site that agree in all of these are replicates."""


def site_columns(layout: Layout) -> list[int]:
    """The columns that tell one site from another."""
    return layout.columns_of(ID_ROLES) or layout.columns_of(PLACE_ROLES)


def find_id(search: ColumnSearch) -> None:
    """Find the id. A table without coordinates must have one, and so must two tables that are joined."""
    if search.mapping.id:
        _take_named_id(search, search.mapping.id)
    elif search.mapping.id is None and len(search.tables) > 1:
        _find_joining_id(search)
    elif search.mapping.id is None:
        _find_own_id(search)
    if not site_columns(search.layouts[0]):
        raise no_coordinates(search.tables[0])
    if len(search.tables) > 1 and not all("id" in layout.roles for layout in search.layouts):
        names = " and ".join(table.name for table in search.tables)
        raise BisError(f"{names} are joined by a column that both have.", "Name it with " + Option("id") + ".")


def _take_named_id(search: ColumnSearch, option: str) -> None:
    parts = option.split("+")
    for table, layout in zip(search.tables, search.layouts, strict=True):
        if table.matches(option) or all(map(table.matches, parts)):
            columns = named_in_option(table, option)
            if len(columns) > len(ID_ROLES):
                raise BisError(Option("id") + f" names {len(columns)} columns.", f"Name at most {len(ID_ROLES)}.")
            layout.roles |= dict(zip(ID_ROLES, columns, strict=False))
    if not any("id" in layout.roles for layout in search.layouts):
        is_in_a_table = [any(table.matches(part) for table in search.tables) for part in parts]
        is_meant_as_parts = any(is_in_a_table) and not all(is_in_a_table)
        raise no_column(parts[is_in_a_table.index(False)] if is_meant_as_parts else option, search.tables)
    if "id" not in search.layouts[0].roles and len(parts) == 1:
        _find_key_of_sites(search, option)


def _find_key_of_sites(search: ColumnSearch, option: str) -> None:
    """Only the horizons have the named column, so find the column of the sites that has the same names."""
    sites, layers = search.profiles
    column = id_judge.key_among_sites(sites, layers[search.layouts[1].roles["id"]])
    if column is not None:
        search.layouts[0].roles["id"] = column
        key = f"'{sites.table.header[column]}' of {sites.table.name}"
        search.notes.append(Question(f"The horizons are joined by '{option}' to {key}, which has the same names."))


def _adopt(search: ColumnSearch, columns: Sequence[int], index: int = 0) -> None:
    table = search.tables[index]
    search.adopt(index, "id", columns[0])
    search.layouts[index].roles |= dict(zip(ID_ROLES, columns, strict=False))
    if len(columns) == 1 and not is_usual(table.titles[columns[0]]):
        search.proposed["id"] = table.header[columns[0]]


def _find_joining_id(search: ColumnSearch) -> None:
    search.find_role("id", [0, 1], everywhere=True)
    if all("id" in layout.roles for layout in search.layouts):
        return
    sites, layers = search.profiles
    shared = [
        layers[column] for column in sorted(search.untaken(1)) if sites.table.matches(layers.table.header[column])
    ]
    column = id_judge.best_titled(shared)
    if column is None and (verdict := search.weigh(1, id_judge.joining_ids(sites, layers))):
        column = verdict.column
    if column is not None:
        _adopt(search, [sites.table.column(layers.table.header[column])])
        _adopt(search, [column], index=1)


def _usual_id(search: ColumnSearch) -> int | None:
    """The column that a load takes by its title alone. Where a site needs an id, more titles will do."""
    table, profile = search.tables[0], search.profiles[0]
    column = search.obvious(0, USUAL_TITLES["id"])
    needs_id = "x" not in search.layouts[0].roles
    if column is None and (needs_id or is_from_a_receiver(table)):
        column = id_judge.best_titled([profile[column] for column in sorted(search.untaken(0))])
        if column is not None and not needs_id and not table.cells[column].is_unique:
            return None
    return column


def _find_own_id(search: ColumnSearch) -> None:
    table, layout = search.tables[0], search.layouts[0]
    place, depth = layout.columns_of(PLACE_ROLES), layout.columns_of(DEPTH_ROLES)
    rows = id_judge.Rows(search.profiles[0], place, depth, layout.columns_of((*MEASUREMENT_ROLES, "aliquot")))
    usual = _usual_id(search)
    if usual is None:
        if verdict := search.weigh(0, id_judge.site_ids(rows, search.free(0))):
            _adopt(search, verdict.columns)
        return
    objection = None if table.export or not len(table) else id_judge.objection_to(rows, usual)
    if objection is None:
        _adopt(search, [usual])
        return
    verdicts = id_judge.site_ids(rows, search.free(0))
    better = [verdict for verdict in verdicts if verdict.sureness >= Sureness.LIKELY and verdict.columns != (usual,)]
    if objection.repeats_layers:
        better = [verdict for verdict in better if _names_finer_sites(search, verdict)]
    elif objection.names_groups:  # bare numbers tend to start anew in each group, and so in the next file
        better.sort(key=lambda verdict: len(verdict.columns) == 1 and search.profiles[0][verdict.column].is_whole)
    _weigh_against_usual(search, usual, objection, next(iter(better), None))


def _names_finer_sites(search: ColumnSearch, verdict: Verdict) -> bool:
    """Whether it tells apart the rows of one site as sites of their own, and not as that site's samples."""
    ids = id_title(search.tables[0].titles[verdict.columns[-1]])
    return bool(ids and ids.named is Named.SITE and not id_judge.repeats_layers(verdict))


def _weigh_against_usual(
    search: ColumnSearch, usual: int, objection: id_judge.Objection, better: Verdict | None
) -> None:
    """A load keeps to the usual title wherever it can, as the sites that it once stored have those names."""
    table, title = search.tables[0], search.tables[0].header[usual]
    if better and len(better.columns) > 1 and usual not in better.columns:
        better = replace(better, columns=(usual, *better.columns))  # plots are numbered within each of its groups
    other_id = options_for(table, better)["id"] if better else ""
    if better and better.is_sure and objection.names_groups and not search.proposes:
        _adopt(search, better.columns)
        search.notes.append(Note(f"'{title}' {objection.text}, so it is not the id."))
    elif search.proposes and (better or not objection.repeats_layers):
        if better:
            _adopt(search, better.columns)
        search.proposed["id"] = other_id
        taken = quoted_titles(table, better) if better else "the position"
        answers = [Answer(taken, {"id": other_id}), Answer(f"'{title}'", {"id": title})]
        cause = f"Which is the site's id? Taken: {taken}, as '{title}' {objection.text}."
        search.questions.append(Question(cause, "If not, give " + Option("id", title) + ".", answers=answers))
    else:
        _adopt(search, [usual])
        if not objection.repeats_layers:
            cause = f"'{title}' is taken as the site's id, although it {objection.text}."
            search.notes.append(Note.warning(cause, "If it is not, " + AddOption("id", other_id) + "."))


def keep_other_ids(search: ColumnSearch) -> None:
    """Keep the other columns of ids, as the samples' numbers or as labels of the sites.

    A load does so by itself where the sites have no id. Elsewhere it names them, since a stored site may have other
    labels or samples already. The printed command keeps them in both cases.
    """
    has_new_sites = "x" in search.layouts[0].roles
    keeps = has_new_sites and (search.proposes or "id" not in search.layouts[0].roles)
    left_titles = []
    for index, table in enumerate(search.tables):
        columns = [column for column in search.free(index) if _looks_like_ids(search, index, column)]
        all_rows = TableProfile(table, is_sampled=False)
        for column in columns:
            if not (keeps and (_keep_as_numbers(search, all_rows, column) or _keep_as_label(search, all_rows, column))):
                left_titles.append(f"'{table.header[column]}'")
    if left_titles:
        remedy = Option("label") + " keeps those of a site, and " + Option("aliquot") + " those of a sample."
        cause = f"ids that are not loaded: {listing(dict.fromkeys(left_titles))}."
        is_unnamed = "id" not in search.layouts[0].roles
        search.notes.append(
            Note.warning("there are " + cause, remedy) if is_unnamed else Note("Other " + cause, remedy)
        )


def _looks_like_ids(search: ColumnSearch, index: int, column: int) -> bool:
    cells = search.profiles[index][column]
    ids = id_title(cells.title)
    was_a_candidate = any(
        verdict.meaning == id_judge.SITE_ID and column in verdict.columns for _, verdict in search.left
    )
    is_titled_so = ids and ids.named is not Named.ROW and (ids.says_id or ids.named is not Named.GROUP)
    return bool((is_titled_so or was_a_candidate) and cells.texts)


def _keep_as_numbers(search: ColumnSearch, all_rows: TableProfile, column: int) -> bool:
    """Take a column as the samples' numbers, if its title allows that and no two layers or sites share one."""
    layout, title = search.layouts[-1], all_rows[column].title
    ids = id_title(title)
    if all_rows.table is not search.tables[-1] or "aliquot" in layout.roles or search.mapping.aliquot is not None:
        return False
    sites = all_rows.keys(site_columns(layout), written_once=True)
    numbers, is_filled = all_rows.keys([column]), (all_rows[column].cells != "").to_numpy()
    layers = all_rows.keys(layout.columns_of((*DEPTH_ROLES, *DATE_ROLES)))
    number_count = id_judge.count_of(numbers[is_filled])
    is_of_samples = ids and (ids.named is Named.SAMPLE or (is_usual(title) and number_count > id_judge.count_of(sites)))
    if not is_of_samples or id_judge.count_of(numbers[is_filled], sites[is_filled], layers[is_filled]) > number_count:
        return False
    search.adopt(search.last, "aliquot", column)
    search.proposed["aliquot"] = title.text
    return True


def _keep_as_label(search: ColumnSearch, all_rows: TableProfile, column: int) -> bool:
    """Take a column as a label, if no site has two texts in it."""
    layout, title = search.layouts[0], all_rows[column].title.text
    name = re.sub(r"\W+", "_", title.lower()).strip("_")
    if all_rows.table is not search.tables[0] or not name or name in layout.labels:
        return False
    is_filled = (all_rows[column].cells != "").to_numpy()
    sites = all_rows.keys(site_columns(layout), written_once=True)[is_filled]
    if id_judge.count_of(sites, all_rows.keys([column])[is_filled]) > id_judge.count_of(sites):
        return False
    layout.labels[name] = column
    search.found_options.append(Option("label", {name: title}))
    search.proposed["label"] = (*search.proposed.get("label", search.mapping.label), f"{name}={title}")
    return True
