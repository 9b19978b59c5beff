"""Variograms, kriging and their cross-validation."""
