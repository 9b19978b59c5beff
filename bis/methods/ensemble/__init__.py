"""The most accurate map with no choices asked: geostatistics and trees, blended by cross-validation."""
