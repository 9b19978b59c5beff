"""`bis inspect` for the files of sensors: tracks and spectra. Each is read as its printed command would read it."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.cells.numbers import looks_numeric
from bis.formats.declarations import declarations
from bis.formats.finder.questions import Answer, Question
from bis.formats.finder.title_words import split_words
from bis.formats.gis.positions import could_be_degrees
from bis.formats.read_options import ReadOptions
from bis.formats.sensors.band_titles import BAND, BandSet, band_sets, likely_band_sets
from bis.formats.sensors.band_units import judged_unit, wavelengths_of
from bis.formats.sensors.bare_logs import FIRST_COLUMNS, is_bare_log
from bis.formats.sensors.opus_files import holds_opus
from bis.formats.sensors.sensor_files import track_of, track_table_of
from bis.formats.sensors.sensor_options import SpectraOptions
from bis.formats.sensors.spectra_files import read_spectra, spectra_table_of
from bis.formats.sensors.spectra_tables import chosen_band_set, lists_bands_downwards
from bis.formats.sheets import preview
from bis.formats.sheets.field_data import FieldData
from bis.formats.sheets.mapping import Mapping
from bis.formats.sheets.value_proposals import value_options
from bis.formats.tables.table import Table
from bis.loading.inspection_results import Inspection, LoadCommand, first_rows, name_for, will_be_refused
from bis.messages import AddOption, Note, Option, Text
from bis.soil.properties import Property

_LEAST_TRACK_ROWS = 1000
_LONGEST_STEP_M = 15
"""A vehicle that logs each second covers less than this, and the sites of a survey seldom lie so close."""
_METRES_PER_DEGREE = 1e5
_SENSOR_WORDS = {"hcp", "vcp", "prp", "eca", "era", "inph", "inphase", "quad", "quadrature", "qp", "ip", "cond",
                 "conductivity", "ec", "cv", "cps", "counts", "countrate", "tc", "speed", "hdop", "sats"}  # fmt: skip
_NUCLIDE = re.compile(r"(?i)40.?k|k.?40|232.?th|th.?232|238.?u|u.?238|137.?cs|cs.?137")
_POSITION_OPTIONS = ("x", "y", "crs", "zone", "anywhere")
_SHOWN_COLUMNS = 8
_HIGHEST_ABSORBANCE = 5
_DARK_AND_BRIGHT_NM = ((450, 750), (1920, 1820), (2900, 4500))
"""Soil absorbs more in the blue than in the red, more at the water band of 1,920 nm than before it, and at 2,900 nm."""


def _is_of_a_sensor(title: str) -> bool:
    return bool(_SENSOR_WORDS.intersection(split_words(title)) or _NUCLIDE.search(title))


def _follow_closely(sites: pd.DataFrame) -> bool:
    """Whether most positions lie a step from the one before."""
    xy = sites.sort_values("row")[["delivered_x", "delivered_y"]].dropna().to_numpy()
    if len(xy) < 3:
        return False
    step = np.median(np.hypot(*np.diff(xy, axis=0).T))
    return bool(step * (_METRES_PER_DEGREE if could_be_degrees(xy).all() else 1) < _LONGEST_STEP_M)


def is_a_track(data: FieldData) -> bool:
    """Whether a table is a sensor's log, by its size, its titles and how its positions follow each other."""
    table, layout = data.ledger.tables[0], data.layouts[0]
    has_lab_values = not all(_is_of_a_sensor(batch.title.text) for batch in layout.batches)
    if len(data.layouts) > 1 or layout.has_depths or has_lab_values or "x" not in data.sites or len(table.titles) < 3:
        return False
    is_long_and_nameless = len(table) >= _LEAST_TRACK_ROWS and "id" not in layout.roles
    if _follow_closely(data.sites):
        return is_long_and_nameless or any(map(_is_of_a_sensor, table.header))
    return is_long_and_nameless and not layout.batches and all(looks_numeric(cells) for _, cells in table.cells.items())


def _is_about_a_sheet(question: Note) -> bool:
    """Whether it asks after ids, values or the like, which a track takes as they come."""
    if not isinstance(question, Question):
        return False
    options = {question.settled_by, *(name for answer in question.answers for name in answer.options)} - {None}
    return bool(options or question.column) and options.isdisjoint(_POSITION_OPTIONS)


def inspect_track(path: Path, mapping: Mapping, srid: int | None, questions: list[Note]) -> Inspection:
    """Show a track. Of the `mapping` and the `questions` for a sheet, it keeps those on the file and its positions."""
    kept_options = {*declarations(ReadOptions), *_POSITION_OPTIONS}
    mapping = Mapping(**{name: setting for name, setting in mapping.chosen().items() if name in kept_options})
    questions = [question for question in questions if not _is_about_a_sheet(question)]
    table = track_table_of(path, mapping)
    command = LoadCommand("track", [path], {"name": name_for(path)} | mapping.chosen())
    facts: dict[str, Text] = {"Table": _size_of(table), "Holds": "a sensor's readings along tracks"}
    try:
        track = track_of(table, mapping, (), srid)
    except BisError as error:
        return Inspection(facts, command, rows=first_rows(table), doubts=[*questions, will_be_refused(error)])
    delivered = pd.DataFrame(track.positions.delivered, columns=["x", "y"])
    if len(placed := delivered.dropna()):
        spans = (f"{axis} {placed[axis].min():.8g} to {placed[axis].max():.8g}" for axis in ("x", "y"))
        facts["Places"] = ", ".join([*spans, *(f"in {crs}" for crs in track.positions.crs.dropna().unique())])
    facts["Values"] = listing(track.frame.select_dtypes("number").columns[2:], 30)
    frame = track.frame if srid else track.frame.assign(x=delivered.x, y=delivered.y)
    rows, faults = frame.iloc[: preview.SHOWN_ROWS, :_SHOWN_COLUMNS], track.reader.ledger.faults()
    return Inspection(facts, command, rows=rows, notes=track.reader.table.notes, doubts=questions, faults=faults)


def _inspect_bare_log(path: Path, mapping: Mapping, srid: int | None) -> Inspection:
    table = track_table_of(path, mapping)
    questions: list[Note] = []
    if not (mapping.x or mapping.y) and FIRST_COLUMNS[0] in table.header:
        mapping = replace(mapping, x=FIRST_COLUMNS[0], y=FIRST_COLUMNS[1])
        remedy = "Swap " + Option("x") + " and " + Option("y") + " if the latitude or the northing comes first."
        questions.append(Question("The first two columns are taken for x and y.", remedy))
    if not mapping.crs:
        with suppress(BisError):  # which the inspection shows
            if could_be_degrees(track_of(table, mapping, (), None).positions.delivered).mean() > 0.5:
                mapping = replace(mapping, crs="EPSG:4326")
        if mapping.crs:
            cause = "The positions are degrees and name no datum, so WGS 84 is assumed."
            questions.append(Question(cause, "Change " + Option("crs") + " for another."))
        else:
            remedy = AddOption("crs") + ", unless its positions are in the CRS of the database."
            questions.append(Question("The file names no CRS.", remedy, settled_by="crs"))
    return inspect_track(path, mapping, srid, questions)


def inspect_instruments_file(
    path: Path, mapping: Mapping, properties: dict[str, Property], srid: int | None
) -> Inspection | None:
    """Show OPUS files or a log without titles, which are no ordinary tables. Any other file gives None."""
    if holds_opus(path):
        return inspect_spectra(path, mapping, properties)
    return _inspect_bare_log(path, mapping, srid) if is_bare_log(path) else None


def _size_of(table: Table) -> str:
    return f"{table.name}, {counted(len(table), 'row')} of {counted(len(table.titles), 'column')}"


def holds_spectra(table: Table) -> bool:
    """Whether the table has the bands of a spectrometer, as its columns or as its rows."""
    return lists_bands_downwards(table) or any(band_set.is_of_a_spectrometer for band_set in band_sets(table))


def _mean_spectrum(table: Table, wavelengths_nm: dict[int, float]) -> pd.Series:
    """The mean of some spectra from all over the table, by wavelength in nm."""
    cells = table.cells.iloc[:: len(table) // 50 + 1][list(wavelengths_nm)]
    texts = pd.Series(cells.to_numpy().ravel(), dtype="str").str.replace(",", ".").str.rstrip("% ")
    numbers = pd.to_numeric(texts, "coerce").to_numpy(float).reshape(cells.shape)
    return pd.DataFrame(numbers, columns=list(wavelengths_nm.values())).mean().dropna()


def _rises_where_soil_is_dark(spectrum: pd.Series) -> bool:
    for dark_nm, bright_nm in _DARK_AND_BRIGHT_NM:
        if spectrum.index.min() <= min(dark_nm, bright_nm) and max(dark_nm, bright_nm) <= spectrum.index.max():
            at_dark, at_bright = np.interp([dark_nm, bright_nm], spectrum.index, spectrum)
            return bool(at_dark > at_bright)
    return False


def _likeliest_bands(table: Table, questions: list[Note]) -> SpectraOptions:
    """The options that choose a set of bands and say its unit, as far as those are needed."""
    sets = likely_band_sets(table)
    pattern = sets[0].pattern if len(sets) > 1 else None
    if pattern:
        cause = f"It has the sets of bands {listing(band_set.pattern for band_set in sets)}. This is the first."
        remedy = "Load each other one with its " + Option("bands") + ", under another " + Option("name") + "."
        answers = [Answer(band_set.pattern, {"bands": band_set.pattern}) for band_set in sets]
        questions.append(Question(cause, remedy, answers=answers))
    band_set = chosen_band_set(table, pattern)
    if not band_set.bare_numbers:
        return SpectraOptions(bands=pattern)
    unit = judged_unit(band_set)
    if not unit.is_sure:
        answers = [Answer("wavenumbers", {"wavenumbers": True}), Answer("wavelengths", {"wavenumbers": False})]
        likeliest, other = answers if unit.are_wavenumbers else answers[::-1]
        cause = f"The bands have no unit. They look like {likeliest.text}, as {unit.why}."
        remedy = "If they are not, give " + Option(other.text, True) + " instead."
        questions.append(Question(cause, remedy, answers=[likeliest, other]))
    are_plainly_nm = unit.is_sure and not unit.are_wavenumbers
    return SpectraOptions(bands=pattern, wavenumbers=None if are_plainly_nm else unit.are_wavenumbers)


def _with_likeliest_kind(
    table: Table, band_set: BandSet, options: SpectraOptions, questions: list[Note]
) -> SpectraOptions:
    """The kind that the titles state, or else the one that the spectra look like."""
    spectrum = _mean_spectrum(table, wavelengths_of(band_set, bool(options.wavenumbers)))
    if band_set.kind == "absorbance":
        return replace(options, kind="absorbance")
    if band_set.kind == "reflectance" or band_set.is_in_percent:
        return replace(options, kind="reflectance", percent=bool(spectrum.max() > 1))
    is_percent = bool(spectrum.max() > _HIGHEST_ABSORBANCE)
    is_absorbance = not is_percent and (spectrum.max() > 1 or _rises_where_soil_is_dark(spectrum))
    kinds = ["absorbance", "reflectance"] if is_absorbance else ["reflectance", "absorbance"]
    remedy = f"They look like {'percent ' * is_percent}{kinds[0]}; check " + Option("kind") + "."
    answers = [Answer(kind, {"kind": kind}) for kind in kinds]
    questions.append(Question("Nothing says what the numbers are.", remedy, answers=answers))
    return replace(options, kind=kinds[0], percent=is_percent)


def inspect_spectra(path: Path, mapping: Mapping, properties: dict[str, Property]) -> Inspection:
    """Show a table of spectra, or OPUS files."""
    table = spectra_table_of(path, mapping)
    questions: list[Note] = []
    options = _likeliest_bands(table, questions)
    options = _with_likeliest_kind(table, chosen_band_set(table, options.bands), options, questions)
    all_bands = {column for band_set in likely_band_sets(table) for column in band_set.columns}
    value_texts, value_questions = value_options(table, properties, all_bands, mapping)
    questions += value_questions
    mapping = replace(mapping, crs=None, value=value_texts)
    chosen = {"name": name_for(path), "kind": options.kind, "percent": options.percent, "bands": options.bands}
    if options.wavenumbers is not None:
        chosen["wavenumbers" if options.wavenumbers else "wavelengths"] = True
    facts: dict[str, Text] = {"Table": _size_of(table), "Holds": "spectra"}
    try:
        spectra = read_spectra(table, mapping, options, properties)
    except BisError as error:
        command = LoadCommand("spectra", [path], chosen | mapping.chosen())
        return Inspection(facts, command, rows=first_rows(table), doubts=[*questions, will_be_refused(error)])
    if spectra.id_column is not None:
        mapping = replace(mapping, id=table.header[spectra.id_column] or None)
    bands_nm = [float(name.removeprefix(BAND)) for name in spectra.frame.columns if name.startswith(BAND)]
    facts["Holds"] = f"spectra of {len(bands_nm):,} bands, from {bands_nm[0]:g} to {bands_nm[-1]:g} nm"
    return Inspection(
        facts,
        LoadCommand("spectra", [path], chosen | mapping.chosen()),
        rows=spectra.frame.iloc[: preview.SHOWN_ROWS, :_SHOWN_COLUMNS],
        notes=spectra.reader.table.notes,
        doubts=questions,
        faults=spectra.reader.ledger.faults(),
    )
