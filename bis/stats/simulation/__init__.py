"""Simulation: random fields, and maps that are drawn so that they honour the data."""
