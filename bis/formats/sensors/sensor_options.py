"""The options for reading a sensor's file, besides those of a sheet's mapping."""

from dataclasses import dataclass

from bis.formats.declarations import Control, column, option, repeated, switch


@dataclass(frozen=True)
class TrackOptions:
    """How to read the readings along a track."""

    channel: tuple[str, ...] = repeated(
        "NAME=COL[:UNIT]",
        "A column of readings. By default all those of numbers.",
        control=Control("Channels", "By default all columns of numbers. Such as eca=HCP1QP:mS/m", is_usual=True),
    )


@dataclass(frozen=True)
class SpectraOptions:
    """How to read spectra."""

    survey: str | None = option(
        "The survey of the samples' sites. Without one they form a spectral library.",
        control=Control("Survey", "Of the samples' sites. Leave it empty for a library.", is_usual=True),
    )
    site: str | None = column("The site's id.", "Site of the sample")
    kind: str = option(
        "What was measured.",
        "reflectance",
        choices=("reflectance", "absorbance"),
        is_required=True,
        control=Control("What was measured", unset="Choose…", is_usual=True),
    )
    percent: bool = switch(
        "Reflectance runs from 0 to 100, and not to 1.", control=Control("Reflectance is in percent", is_usual=True)
    )
    wavenumbers: bool | None = option(
        "Whether titles without a unit are in cm-1 or in nm. It is needed if their range and spacing leave a doubt.",
        opposite="wavelengths",
        control=Control("Unit of the bands", choices={True: "Wavenumbers (cm-1)", False: "Wavelengths (nm)"}),
    )
    bands: str | None = option(
        "Which of several sets of bands to load, by a part of their titles, such as scan_mir.",
        metavar="TEXT",
        control=Control("Set of bands", "A part of their titles, such as scan_mir."),
    )
