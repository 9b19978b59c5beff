"""Grids, polygon coverages and terrain."""
