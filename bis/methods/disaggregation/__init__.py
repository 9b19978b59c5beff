"""A continuous map from a polygon map (Kerry and others)."""
