"""The web page: a thin front over the same functions as the commands."""
