"""Choosing where to sample, and estimating from a probability sample."""
