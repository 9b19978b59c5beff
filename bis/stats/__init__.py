"""Numerics: arrays in, arrays out. No database and no files."""
