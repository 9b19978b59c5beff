"""The files of proximal sensors: tracks and spectra."""
