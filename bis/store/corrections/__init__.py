"""Changing stored field data: which rows are meant, their edits, the effects of those, and undoing."""
