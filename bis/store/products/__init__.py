"""Products: their versions, and the rasters and tables that they hold."""
