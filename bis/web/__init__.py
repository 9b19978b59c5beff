"""The web page and its API. They call the same functions as the commands do."""
