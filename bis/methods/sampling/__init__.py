"""Planning a sample, and estimating from it (Visschers, Finke and de Gruijter; Olsson 2002)."""
