"""The notes that sum up how a table's columns were read. A front that shows the columns can leave them out."""

from bis.messages import Note


class ColumnSummary(Note):
    """Says which columns were read, or in which units."""


class FoundOptions(ColumnSummary):
    """Gives the options that would name the columns that were found without them."""
