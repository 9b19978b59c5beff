"""Kriging, and the variograms and spatial models that the other workflows share with it."""
