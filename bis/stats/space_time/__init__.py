"""Kriging in place and time: how a property changes between years, and what can be said of any one year."""
