"""Methods for old surveys: pedotransfer functions, and maps from a legend."""
