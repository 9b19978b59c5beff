"""Positions, rasters, and the files of GIS programs."""
