"""Published pedotransfer functions. Each formula takes its inputs in the units that bis has for them from the start."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PublishedFunction:
    """A formula for a property, and its source.

    Its errors are shares of the value: that of one layer, and that which a whole archive has in common. They are our
    own round figures, and hold only until enough of the database's layers can test the formula.
    """

    property: str
    unit: str
    formula: str
    source: str
    relative_sd: float
    relative_shared_sd: float


CARBON_IN_ORGANIC_MATTER = 0.58
"""The share that the functions' authors assumed, by which one of the two stands in for the other as an input."""

_SAND, _CLAY, _MATTER = "(sand / 100)", "(min(clay, 60) / 100)", "(min(organic_matter, 80) / 10)"
_AT_33_KPA = (
    f"(0.299 - 0.251 * {_SAND} + 0.195 * {_CLAY} + 0.011 * {_MATTER}"
    f" + 0.006 * {_SAND} * {_MATTER} - 0.027 * {_CLAY} * {_MATTER} + 0.452 * {_SAND} * {_CLAY})"
)
_AT_1500_KPA = (
    f"(0.031 - 0.024 * {_SAND} + 0.487 * {_CLAY} + 0.006 * {_MATTER}"
    f" + 0.005 * {_SAND} * {_MATTER} - 0.013 * {_CLAY} * {_MATTER} + 0.068 * {_SAND} * {_CLAY})"
)
_FIELD_CAPACITY = f"(1.283 * {_AT_33_KPA} ** 2 + 0.626 * {_AT_33_KPA} - 0.015)"
_WILTING_POINT = f"(1.14 * {_AT_1500_KPA} - 0.02)"

PUBLISHED = {
    "adams": PublishedFunction(
        "bulk_density",
        "g/cm3",
        "1000 / (min(organic_carbon / 0.58, 1000) / 0.244 + (1000 - min(organic_carbon / 0.58, 1000)) / 1.64)",
        "Adams (1973), with the densities of Post and Kwon (2000)",
        0.13,
        0.10,
    ),
    "hollis": PublishedFunction(
        "bulk_density",
        "g/cm3",
        "where(organic_carbon > 120, max(1.4903 - 0.33293 * log(max(organic_carbon, 1) / 10), 0.1), "
        "0.69794 + 0.750636 * exp(-0.0230355 * organic_carbon) + 0.0008687 * sand - 0.0005164 * clay)",
        "Hollis, Hannam and Bellamy (2012), for organic horizons and for mineral ones that are not ploughed",
        0.12,
        0.10,
    ),
    "ruehlmann_koerschens": PublishedFunction(
        "bulk_density",
        "g/cm3",
        "(2.684 - 140.943 * 0.006) * exp(-0.006 * organic_carbon)",
        "Ruehlmann and Körschens (2009), with b = 0.006",
        0.13,
        0.15,
    ),
    "pribyl": PublishedFunction("organic_carbon", "g/kg", "0.5 * organic_matter", "Pribyl (2010)", 0.15, 0.10),
    "van_bemmelen": PublishedFunction(
        "organic_carbon", "g/kg", "0.58 * organic_matter", "Van Bemmelen (1890)", 0.15, 0.15
    ),
    "saxton_rawls": PublishedFunction(
        "available_water",
        "cm3/cm3",
        f"max({_FIELD_CAPACITY} - max({_WILTING_POINT}, 0), 0)",
        "Saxton and Rawls (2006), between 33 and 1500 kPa",
        0.35,
        0.20,
    ),
}
"""By name. The first for each property is its default."""

USUAL_INPUTS = {
    "bulk_density": ["organic_carbon", "clay", "sand", "depth"],
    "organic_carbon": ["organic_matter", "clay"],
    "available_water": ["clay", "sand", "organic_carbon", "bulk_density", "depth"],
}
"""What a function for each of these properties is fitted to by default."""
