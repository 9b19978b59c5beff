-- The layers, tables and rasters that a GeoPackage lists.

SELECT table_name FROM gpkg_contents;
