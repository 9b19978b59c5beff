"""The loss of peat over time, and the classes of peat soils."""
