"""Loading files into the database, and exporting from it."""
