"""A Gaussian process, a quantile forest, and their blend."""
