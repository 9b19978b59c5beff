"""Polygon maps with their map units, components and typical values."""
