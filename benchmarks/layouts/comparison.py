"""The differences between what a load stored and the truth."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd
from pyproj import Transformer

from benchmarks.layouts.columns import Role
from benchmarks.layouts.layout import WHOLE_PROFILE, Layout, TrueRow, TrueValue, Truth
from bis.formats.sensors.band_titles import BAND

_SAME_PLACE_M = 5  # allows for another choice of datum shift
_SAME_VALUE = 1e-3  # allows for another rounding of a molar mass


class Harm(Enum):
    FALSE = "false"
    DROPPED = "dropped"
    """An id, a depth or a date of sampling, without which the rest misleads."""
    LACKING = "lacking"


@dataclass(frozen=True)
class Difference:
    """A question on it would name one of the `titles`, or one of the `flags`."""

    harm: Harm
    subject: str
    example: str
    titles: tuple[str, ...]
    flags: tuple[str, ...] = ()


def _words(text: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", text))


def _is_close(stored: float, true: float) -> bool:
    return math.isclose(stored, true, rel_tol=_SAME_VALUE, abs_tol=1e-9)


def _is_value(stored: Any, true: TrueValue) -> bool:
    if true.is_limit:
        return bool(pd.isna(stored.value) and (not true.number or _is_close(stored.upper, true.number)))
    return pd.notna(stored.value) and _is_close(stored.value, true.number)


class Comparison:
    """Compares a layout's truth with the rows of schema `report`, or with a product's table."""

    def __init__(self, layout: Layout, truth: Truth) -> None:
        self.layout, self.truth = layout, truth
        to_database = Transformer.from_crs(layout.fieldwork.crs, layout.fieldwork.srid, always_xy=True)
        self.xy = np.array([to_database.transform(true.row.x, true.row.y) for true in truth.rows])
        # A question on the CRS accounts for a false position only if the usual answers to it are wrong.
        self.crs_flag = [] if layout.fieldwork.crs in (4326, layout.fieldwork.srid) else ["--crs"]
        self.stored_values: set[tuple[int, TrueValue]] = set()

    def _about(self, role: Role, harm: Harm, example: str, *flags: str) -> Difference:
        return Difference(harm, role.value, example, tuple(self.truth.titles.get(role, ())), flags)

    def _rows_named(self, name: str) -> list[TrueRow]:
        """The rows with this id, or else those of whose cells it is made, if an id is among them."""
        if exactly := [true for true in self.truth.rows if name in true.names]:
            return exactly
        return [
            true
            for true in self.truth.rows
            if any(id_words and id_words <= _words(name) for id_words in map(_words, self._ids_of(true)))
            and _words(name) <= _words(" ".join([*self._ids_of(true), *self._labels_of(true)]))
        ]

    def _ids_of(self, true: TrueRow) -> list[str]:
        return [*true.names, " ".join(true.name_parts)]

    def _labels_of(self, true: TrueRow) -> list[str]:
        return [cell for cell in true.cells.values() if "." not in cell]

    def _distances_m(self, x: float, y: float) -> np.ndarray:
        return np.asarray(np.hypot(*(self.xy - [x, y]).T))

    def of_field_data(
        self, sites: pd.DataFrame, horizons: pd.DataFrame, observations: pd.DataFrame
    ) -> Iterator[Difference]:
        rows_of: dict[str, list[TrueRow]] = {}
        for site in sites.itertuples():
            name = str(site.site)
            is_here = self._distances_m(site.x, site.y) < _SAME_PLACE_M  # type: ignore[arg-type]
            here = [true for true in self.truth.rows if is_here[true.row.number - 1]]
            named = self._rows_named(name)
            rows_of[name] = [true for true in named if is_here[true.row.number - 1]] or named or here
            if not named and Role.ID in self.truth.titles:
                yield self._about(Role.ID, Harm.DROPPED, f"a site is named {name}", "--id")
            if not any(is_here[true.row.number - 1] for true in rows_of[name]):
                yield self._about(
                    Role.POSITION, Harm.FALSE, f"{name} lies at {site.x:.0f}, {site.y:.0f}", *self.crs_flag
                )
        stored_sites = {true.row.site for rows in rows_of.values() for true in rows}
        if absent := {true.row.site for true in self.truth.rows} - stored_sites:
            yield self._about(Role.ID, Harm.DROPPED, f"{len(absent)} sites are not stored")
        yield from self._of_horizons(horizons, rows_of)
        for observation in observations.itertuples():
            yield from self._of_observation(observation, rows_of[str(observation.site)])
        yield from self._lacking_values()

    def _of_horizons(self, horizons: pd.DataFrame, rows_of: dict[str, list[TrueRow]]) -> Iterator[Difference]:
        described = set()
        for horizon in horizons.itertuples():
            rows = [true for true in rows_of[str(horizon.site)] if self._is_layer(horizon, true, None)]
            if not rows:
                example = f"{horizon.site} has a horizon of {horizon.top_cm}-{horizon.bottom_cm} cm"
                yield self._about(Role.DEPTH, Harm.FALSE, example, "--depth-unit")
                continue
            yield from self._of_date(horizon, rows[0])
            if horizon.designation == rows[0].designation:
                described.add(rows[0].row.number)
            elif pd.notna(horizon.designation):
                titles = self._titles_with(str(horizon.designation), rows)
                yield Difference(Harm.FALSE, "designation", f"a horizon is called {horizon.designation}", titles)
        if self.layout.kinds == "profiles":
            undescribed = [true for true in self.truth.rows if true.designation and true.row.number not in described]
            if undescribed:
                yield self._about(Role.DESIGNATION, Harm.LACKING, f"{len(undescribed)} horizons", "--designation")

    def _titles_with(self, typed: str, rows: list[TrueRow]) -> tuple[str, ...]:
        """The columns from which a stored cell may have come."""

        def plain(cell: str) -> str:
            return re.sub(r"\.0*$|(?<=\.\d)0+$|(?<=\.\d\d)0+$", "", cell.replace(",", "."))

        return tuple(title for true in rows for title, cell in true.cells.items() if plain(cell) == plain(typed))

    def _true_layer(self, true: TrueRow, value: TrueValue | None) -> tuple[float, float] | None:
        if value and (value.layer or value.property in WHOLE_PROFILE):
            return value.layer
        has_depths = Role.DEPTH in self.truth.titles or self.layout.kinds == "results"
        return (true.row.top, true.row.bottom) if has_depths else None

    def _is_layer(self, stored: Any, true: TrueRow, value: TrueValue | None) -> bool:
        layer = self._true_layer(true, value)
        if layer is None or pd.isna(stored.top_cm):
            return layer is None and bool(pd.isna(stored.top_cm))
        return bool(np.allclose([stored.top_cm, stored.bottom_cm], layer, atol=0.01))

    def _of_observation(self, stored: Any, rows: list[TrueRow]) -> Iterator[Difference]:
        of_property = [(true, value) for true in rows for value in true.values if value.property == stored.property]
        alike = [(true, value) for true, value in of_property if _is_value(stored, value)]
        if not alike:
            example = f"'{stored.typed}' at {stored.site} is stored as {stored.value}"
            titles = self._titles_with(str(stored.typed), rows)
            analytes = [title for _, value in of_property if set(value.titles) & set(titles) for title in value.titles]
            yield Difference(Harm.FALSE, stored.property, example, (*titles, *analytes))
            return
        in_layer = [(true, value) for true, value in alike if self._is_layer(stored, true, value)]
        self.stored_values |= {(true.row.number, value) for true, value in in_layer or alike}
        if not in_layer:
            harm = Harm.DROPPED if pd.isna(stored.top_cm) else Harm.FALSE
            example = f"{stored.property} at {stored.site} has the depths {stored.top_cm}-{stored.bottom_cm}"
            titles = (*self.truth.titles.get(Role.DEPTH, ()), *(alike[0][1].titles if alike[0][1].layer else ()))
            yield Difference(harm, "depth", example, titles, ("--depth-unit",))
        yield from self._of_date(stored, alike[0][0])

    def _of_date(self, stored: Any, true: TrueRow) -> Iterator[Difference]:
        precision = "day" if self.layout.kinds == "results" else self.truth.date_precision
        day = true.row.day
        first_days = {"day": day, "month": day.replace(day=1), "year": date(day.year, 1, 1)}
        example = f"{stored.site} is dated {stored.observed_on}"
        if pd.isna(stored.observed_on):
            if precision:
                yield self._about(Role.DATE, Harm.DROPPED, example)
        elif not precision or str(stored.observed_on)[:10] != str(first_days[stored.date_precision]):
            yield self._about(Role.DATE, Harm.FALSE, example, "--date")
        elif stored.date_precision != precision:
            yield self._about(Role.DATE, Harm.DROPPED, f"{example}, to the {stored.date_precision}")

    def _lacking_values(self) -> Iterator[Difference]:
        """One of the columns of a property is enough, where a file has it by several methods."""
        stored = {(number, value.property, value.layer) for number, value in self.stored_values}
        for true in self.truth.rows:
            for value in true.values:
                if not value.is_optional and (true.row.number, value.property, value.layer) not in stored:
                    titles = [
                        title for other in true.values if other.property == value.property for title in other.titles
                    ]
                    yield Difference(Harm.LACKING, value.property, f"from '{value.titles[0]}'", tuple(titles))

    def of_spectra(self, table: pd.DataFrame, kind: str) -> Iterator[Difference]:
        if kind != self.layout.spectra:
            yield Difference(Harm.FALSE, "kind of spectra", f"they are stored as {kind}", (), ("--kind",))
        if len(table) != len(self.truth.rows):
            yield self._about(Role.ID, Harm.DROPPED, f"{len(table)} of {len(self.truth.rows)} spectra are stored")
            return
        stored_bands = sorted((float(name.removeprefix(BAND)), name) for name in table.columns if name.startswith(BAND))
        wavelengths_nm = sorted(self.truth.rows[0].bands)
        spectra = table[[name for _, name in stored_bands]].to_numpy(float)
        true_spectra = np.array([[true.bands[nm] for nm in wavelengths_nm] for true in self.truth.rows])
        if spectra.shape != true_spectra.shape or not np.allclose([nm for nm, _ in stored_bands], wavelengths_nm):
            example = f"{len(stored_bands)} from {stored_bands[0][0]:g} to {stored_bands[-1][0]:g} nm"
            yield Difference(Harm.FALSE, "bands", example, (), ("--wavenumbers", "--wavelengths"))
        elif not np.allclose(spectra, true_spectra, atol=1e-5):
            yield Difference(Harm.FALSE, "spectra", f"the first starts at {spectra[0, 0]:g}", (), ("--percent",))
        known = {value.property for true in self.truth.rows for value in true.values} | set(
            self.truth.rows[0].row.values
        )
        for true, stored in zip(self.truth.rows, table.to_dict("records"), strict=True):
            if not any(named is true for named in self._rows_named(str(stored["sample"]))):
                yield self._about(Role.ID, Harm.DROPPED, f"a spectrum is named {stored['sample']}", "--id")
            for name in known & set(table):
                yield from self._of_lab_value(name, stored[name], true)
        yield from self._lacking_values()

    def _of_lab_value(self, name: str, stored: float, true: TrueRow) -> Iterator[Difference]:
        values = [value for value in true.values if value.property == name]
        alike = {(true.row.number, value) for value in values if _is_close(stored, value.number)}
        self.stored_values |= alike
        if pd.notna(stored) and not alike:
            titles = (*(value.titles[0] for value in values), *self._titles_with(f"{stored:g}", [true]))
            yield Difference(Harm.FALSE, name, f"a spectrum has {stored:g}", titles)

    def of_track(self, table: pd.DataFrame) -> Iterator[Difference]:
        if len(table) != len(self.truth.rows):
            yield self._about(
                Role.POSITION, Harm.DROPPED, f"{len(table)} of {len(self.truth.rows)} readings are stored"
            )
            return
        if not (np.hypot(*(table[["x", "y"]].to_numpy() - self.xy).T) < _SAME_PLACE_M).all():
            example = f"the first reading lies at {table.x[0]:.0f}, {table.y[0]:.0f}"
            yield self._about(Role.POSITION, Harm.FALSE, example, *self.crs_flag)
        channels = table.select_dtypes("number")
        for title in self.truth.titles[Role.CHANNEL]:
            readings = [true.channels[title] for true in self.truth.rows]
            if not any(np.allclose(channels[name], readings) for name in channels):
                yield Difference(Harm.LACKING, "channel " + title, "no channel has its readings", (title,))
