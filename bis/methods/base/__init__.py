"""What every method builds on: its keys, its result, and reading points, polygons and classes."""
