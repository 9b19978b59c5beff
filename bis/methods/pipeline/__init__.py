"""The one pipeline that makes every map of a property, and the comparison of map methods.

    points, covariates ──fit──> model ──predict(places)──> distribution: mean, quantile(level), above(value)

A map method supplies those two steps and its own keys (`method`). `map_making` does the rest.
docs/developing.md has an example.
"""
