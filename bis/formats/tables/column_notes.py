"""The notes that only describe how a table was read. A front that shows as much in its own way can leave them out."""

from bis.messages import AddOption, Note, Option

LOAD_MORE = Option("value") + " loads more. To keep a text, " + AddOption("label", {"NAME": "COLUMN"}) + "."
"""The remedy for columns that were not loaded."""


class LayoutNote(Note):
    """Describes the file's layout, and says nothing of its data."""


class ColumnSummary(LayoutNote):
    """Says which columns were read, or in which units."""


class FoundOptions(ColumnSummary):
    """Gives the options that would name the columns that were found without them."""
