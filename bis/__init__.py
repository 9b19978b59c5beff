"""A soil information system on PostGIS."""
