"""The options for reading a sensor's file, besides those of a sheet's mapping."""

from dataclasses import dataclass

from bis.formats.declarations import column, option, repeated, switch


@dataclass(frozen=True)
class TrackOptions:
    """How to read the readings along a track."""

    channel: tuple[str, ...] = repeated("NAME=COL[:UNIT]", "A column of readings. By default all those of numbers.")


@dataclass(frozen=True)
class SpectraOptions:
    """How to read spectra."""

    survey: str | None = option("The survey of the samples' sites. Without one they form a spectral library.")
    site: str | None = column("The site's id.")
    kind: str = option("What was measured.", "reflectance", choices=("reflectance", "absorbance"), is_required=True)
    percent: bool = switch("Reflectance runs from 0 to 100, and not to 1.")
    wavenumbers: bool | None = option(
        "Whether titles without a unit are in cm-1 or in nm. It is needed if their range and spacing leave a doubt.",
        opposite="wavelengths",
    )
    bands: str | None = option(
        "Which of several sets of bands to load, by a part of their titles, such as scan_mir.", metavar="TEXT"
    )
