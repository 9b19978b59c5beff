"""The options of a load from WoSIS."""

from dataclasses import dataclass

from bis.formats.declarations import option, repeated, switch


@dataclass(frozen=True)
class WosisOptions:
    """Which profiles to take from WoSIS, and how."""

    survey: str | None = option("Put all in this survey. By default each of its datasets becomes one.")
    countries: tuple[str, ...] = repeated("NAME", "Only this country.", flag="country")
    datasets: tuple[str, ...] = repeated("CODE", "Only this dataset.", flag="dataset")
    shift_litter: bool = option(
        "Count depths from under an organic surface layer of under 40 cm (the default), or from its top.",
        True,
        opposite="no-shift-litter",
    )
    latitude_first: bool = switch("A point, or X and Y, has the latitude first, as some requests to a WFS give it.")
