"""Models of a property from its covariates: regression, covariate selection, Cubist and partial least squares."""
