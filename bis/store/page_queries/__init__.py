"""The queries behind the web page. Their rows are typed dictionaries, which the page sends on as JSON."""
