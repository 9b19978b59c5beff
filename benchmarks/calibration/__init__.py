"""Bias and coverage of every method that states an uncertainty, on simulated truths.

Each module here, apart from `world`, has a function `trials(world, effort)` that yields a `Trial` for each case.
"""
