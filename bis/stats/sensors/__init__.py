"""Proximal sensing: tracks, spectra, and the carbon stocks of scanned cores."""
