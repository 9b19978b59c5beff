"""From the database to people: exports, pictures, reports and publishing."""
