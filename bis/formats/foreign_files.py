"""Telling what a file is that was offered as a text table and is none, and how to make a table of it."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

from bis.errors import BisError
from bis.messages import Command, Text, WithCommand

OPUS_SIGNATURE = b"\n\n\xfe\xfe"
_HEAD_BYTES = 2**16
_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_MOST_CONTROLS = 0.02
"""A tenth of compressed or random bytes are control characters, and text has at most a stray one."""
_SAVE_AS_TABLE = "Save its table as CSV from the program that made it."
_EXPORT_SPECTRA = (
    "Export the spectra as one text table, with a row or a column for each, and load that "
    + WithCommand("load spectra")
    + "."
)
_EXPORT_READINGS = (
    "Export it from the instrument's program as text, with a row for each reading and its position, and load that "
    + WithCommand("load track")
    + "."
)


class _Format(NamedTuple):
    """A format, known by the bytes with which its files start, or else by their suffix."""

    description: str
    remedy: Text
    signature: bytes | None = None
    suffixes: tuple[str, ...] = ()


_BINARY_FORMATS = (
    _Format(
        "a spectrum in the binary format of an ASD spectrometer",
        "Export the scans as reflectance into one text file, with ASCII Export in ViewSpec Pro or with R's "
        "asdreader, and load that " + WithCommand("load spectra") + ".",
        rb"ASD|as[d2-9]",
        (".asd",),
    ),
    _Format("a spectrum in Bruker's OPUS format", "Load it " + WithCommand("load spectra") + ".", OPUS_SIGNATURE),
    _Format("a spectrum in the binary format of OMNIC", _EXPORT_SPECTRA, rb"Spectral (?:Data|Exte) File"),
    _Format("a spectrum in PerkinElmer's binary format", _EXPORT_SPECTRA, rb"PEPE"),
    _Format("a spectrum in the binary SPC format", _EXPORT_SPECTRA, suffixes=(".spc",)),
    _Format("the raw log of a Geonics instrument", _EXPORT_READINGS, suffixes=(".n38", ".r38", ".p38", ".r31")),
    _Format("a TIFF image", "If it is a raster, name it .tif and use " + Command("load raster") + ".", rb"II[*+]|MM\0"),
    _Format("a picture", "Type its numbers into a sheet.", rb"\x89PNG|\xff\xd8\xff|GIF8"),
    _Format("a file of R's own", "Write its table from R with write.csv.", rb"RD[AX]\d", (".rds", ".rda", ".rdata")),
    _Format("a compressed file", "Unpack it first.", rb"\x1f\x8b|BZh|\xfd7zXZ|7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd"),
    _Format(
        "a workbook, a document or a zip file",
        "Give it its own extension, such as .xlsx, .xls or .zip, or save its table as CSV.",
        rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    ),
    _Format("an SQLite database", "If it is a GeoPackage, name it .gpkg. Or else save its table as CSV.", rb"SQLite "),
    _Format("an Access database", _SAVE_AS_TABLE, rb"\0\x01\0\0Standard (?:Jet|ACE)"),
    _Format("a Parquet file", _SAVE_AS_TABLE, rb"PAR1"),
)
_OTHER_BINARY = _Format("a binary file", "Save its table as CSV, or give it its own extension.")
_FORMATS_LIKE_TEXT = (
    _Format("a PDF document", "Ask for its table as a workbook or as CSV.", rb"%PDF-"),
    _Format("a raw log of NMEA sentences", _EXPORT_READINGS, rb"(?:.*\n){0,5}(?:\$[A-Z][A-Z0-9]{4},.*\n\s*){2}"),
)


def _is_text(head: bytes) -> bool:
    """Whether a file's first bytes are text, in an encoding of any width."""
    if head.startswith(_WIDE_MARKS):
        return True
    for encoding in ("latin-1", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        text = head.decode(encoding, errors="replace").rstrip("\0")
        # Any bytes read two at a time give letters of some script, but a table is mostly digits and separators.
        is_plausible = encoding == "latin-1" or 2 * len(text.encode("ascii", errors="ignore")) > len(text)
        if is_plausible and len(_CONTROL_CHARACTER.findall(text)) < _MOST_CONTROLS * len(text):
            return True
    return False


def refuse_foreign_file(path: Path) -> None:
    """Refuse a file that is no text table in any encoding, and say what it is."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    formats = _FORMATS_LIKE_TEXT if _is_text(head) else (*_FORMATS_LIKE_TEXT, *_BINARY_FORMATS, _OTHER_BINARY)
    for known in formats:
        has_signature = known.signature and re.match(known.signature, head)
        if has_signature or path.suffix.lower() in known.suffixes or known is _OTHER_BINARY:
            raise BisError(f"{path.name} is {known.description}, and not a text table.", known.remedy)
