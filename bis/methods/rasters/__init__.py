"""Covariates derived from other rasters."""
