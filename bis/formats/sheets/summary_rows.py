"""The rows at the foot of a sheet that sum up those above, such as Total and Mean."""

import re

import numpy as np

from bis.errors import counted, listing
from bis.formats.sheets.exported import export_in
from bis.formats.tables.table import Table
from bis.messages import Note

_CLEAR = (
    r"(?:grand |overall |sub)?(?:totals?|sum|mean|average|avg|median|totaal|gemiddelde?|summe|gesamt|mittelwert|moyenne"
    r"|promedio|m[eé]dia|minimum|maximum|st(?:andar)?d?\.? ?dev(?:iation)?)"
)
_VAGUE = r"min|max|sd|s\.d|std|se|cv|n|count|range|variance"
"""A site may have such a name, so they count only from a clear one on."""
_ENDING = r"\.?(?: ?\(.*\)| of .*| all.*)?:?"
_MOST_SUMMARIES = 12


def without_summary_rows(table: Table) -> Table:
    """The table without its last rows, if their first text is a word such as Total that no row above has there."""
    if export_in(table):  # whose sites may have any name
        return table
    labels: dict[int, str] = {}
    for position in range(len(table) - 1, max(len(table) - 1 - _MOST_SUMMARIES, 0), -1):
        cells = table.cells.iloc[position]
        column = next((column for column, text in enumerate(cells) if text), 0)
        is_a_label = re.fullmatch(f"(?i)(?:{_CLEAR}|{_VAGUE}){_ENDING}", cells[column])
        if not is_a_label or (table.cells[column] == cells[column]).sum() > 1:
            break
        labels[position] = cells[column]
    clear = [position for position, text in labels.items() if re.fullmatch(f"(?i)(?:{_CLEAR}|min){_ENDING}", text)]
    if not any(labels[position].lower() != "min" for position in clear):
        return table
    first = min(clear)
    texts = listing(labels[position] for position in range(first, len(table)))
    cause = f"{table.name}: left out {counted(len(table) - first, 'row')} of summary at the foot ({texts})."
    return table.take(np.arange(first), Note(cause, "If such a row is a site, move it up."))
