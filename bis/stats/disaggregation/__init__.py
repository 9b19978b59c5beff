"""From the values of polygons to those of cells."""
