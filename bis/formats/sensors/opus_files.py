"""Spectra in the OPUS files of Bruker's spectrometers: one file, or a folder or a zip file of them."""

import struct
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bis.errors import BisError, counted, listing
from bis.formats.files import MOST_TABLE_BYTES, check_readable
from bis.formats.foreign_files import OPUS_SIGNATURE
from bis.formats.tables.table import Table
from bis.messages import Note
from bis.stats.arrays import Floats

_KIND_BY_BLOCK = {"a": "absorbance", "logr": "absorbance", "atr": "absorbance", "r": "reflectance"}
"""The blocks of results that can be loaded, by the library's names, in order of preference."""


@dataclass(frozen=True)
class _Scan:
    file_name: str
    sample_name: str
    kind: str
    wavenumbers: Floats
    """They ascend."""
    values: Floats


def _is_opus(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(OPUS_SIGNATURE)) == OPUS_SIGNATURE


def _opus_members(zip_file: zipfile.ZipFile) -> Iterator[str]:
    for name in sorted(zip_file.namelist()):
        with zip_file.open(name) as member:
            if member.read(len(OPUS_SIGNATURE)) == OPUS_SIGNATURE:
                yield name


def opus_files_in(folder: Path) -> list[Path]:
    """The OPUS files of a folder, whatever their suffixes."""
    return sorted(filter(_is_opus, folder.iterdir()))


def holds_opus(path: Path) -> bool:
    """Whether it is an OPUS file, or a folder or a zip file that has some."""
    try:
        if path.is_dir():
            return bool(opus_files_in(path))
        if path.suffix.lower() != ".zip":
            return _is_opus(path)
        with zipfile.ZipFile(path) as zip_file:
            return any(_opus_members(zip_file))
    except (OSError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError):
        return False  # the reader of tables says what is wrong with it


def _read_scan(path: Path, name: str) -> _Scan:
    from brukeropus import read_opus

    check_readable(path, MOST_TABLE_BYTES)
    try:
        opus = read_opus(str(path))
        block = next((block for block in _KIND_BY_BLOCK if block in opus.data_keys), None)
        if block is None:
            remedy = "Save it from OPUS with its result as absorbance or reflectance, or leave it out."
            raise BisError(f"{name} holds no spectrum of absorbance or reflectance.", remedy)
        spectrum = getattr(opus, block)
        order = np.argsort(spectrum.wn)
        return _Scan(name, opus.snm or "", _KIND_BY_BLOCK[block], spectrum.wn[order], spectrum.y[order])
    except (struct.error, ValueError, LookupError, AttributeError, TypeError) as error:
        raise BisError(f"{name} is a damaged OPUS file.", "Copy it again, or leave it out.") from error


def _read_scans(path: Path) -> tuple[list[_Scan], list[str]]:
    """The scans, and the names of any other files beside them."""
    if path.is_dir():
        scans = [_read_scan(file, file.name) for file in opus_files_in(path)]
        names = {file.name for file in path.iterdir()}
    elif _is_opus(path):
        scans, names = [_read_scan(path, path.name)], set()
    else:
        check_readable(path, MOST_TABLE_BYTES)
        try:
            with zipfile.ZipFile(path) as zip_file, tempfile.TemporaryDirectory(prefix="bis-") as folder:
                scans = [_read_scan(Path(zip_file.extract(name, folder)), name) for name in _opus_members(zip_file)]
                names = {member.filename for member in zip_file.infolist() if not member.is_dir()}
        except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
            raise BisError(f"{path.name} cannot be unpacked ({error}).", "Unpack it yourself.") from error
    return scans, sorted(names - {scan.file_name for scan in scans})


def _shared_wavenumbers(scans: list[_Scan]) -> Floats:
    """The bands of the first scan that all of them cover. An instrument's bands drift a little with its laser."""
    first = scans[0]
    step = np.abs(np.diff(first.wavenumbers)).max(initial=0)
    for scan in scans:
        has_other_ends = np.abs(scan.wavenumbers[[0, -1]] - first.wavenumbers[[0, -1]]).max() > 2 * step
        if scan.kind != first.kind or has_other_ends or abs(len(scan.values) - len(first.values)) > 4:
            one, other = (
                f"{unlike.file_name} has {unlike.kind} in {len(unlike.values):,} bands from "
                f"{unlike.wavenumbers[0]:.0f} to {unlike.wavenumbers[-1]:.0f} cm-1"
                for unlike in (first, scan)
            )
            raise BisError(f"{one}, and {other}.", "Load the scans of each setting under a name of their own.")
    least, most = max(scan.wavenumbers[0] for scan in scans), min(scan.wavenumbers[-1] for scan in scans)
    return first.wavenumbers[(least <= first.wavenumbers) & (first.wavenumbers <= most)]


def read_opus_table(path: Path) -> Table:
    """A table with a row for each file, whose name is its id, and with titles that give the bands' unit and kind."""
    scans, other_names = _read_scans(path)
    wavenumbers = _shared_wavenumbers(scans)
    spectra = np.array([np.interp(wavenumbers, scan.wavenumbers, scan.values) for scan in scans], np.float32)
    names = pd.DataFrame({"sample": scan.file_name, "sample_name": scan.sample_name} for scan in scans)
    bands = pd.DataFrame(spectra.astype(str), columns=[f"wn_{number:.4f}_{scans[0].kind}" for number in wavenumbers])
    table = Table.of(path.name, pd.concat([names, bands], axis=1))
    table.row_names, table.written = list(names["sample"]), {}
    table.notes.append(Note(f"Read the {scans[0].kind} in {counted(len(scans), 'OPUS file')}."))
    if shifted_count := sum(not np.array_equal(scan.wavenumbers, scans[0].wavenumbers) for scan in scans):
        table.notes.append(Note(f"Interpolated {shifted_count:,} of them to the bands of {scans[0].file_name}."))
    if other_names:
        table.notes.append(Note(f"Passed over what is no OPUS file: {listing(other_names, 5)}."))
    return table
