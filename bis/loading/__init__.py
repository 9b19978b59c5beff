"""From files into the database: loads, inspection and corrections."""
