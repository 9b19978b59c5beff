"""What `bis inspect` gives for any kind of file: its findings, and the command that loads it."""

import re
import shlex
import unicodedata
import zlib
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from bis.errors import BisError, ChoiceError
from bis.formats.sheets import preview
from bis.formats.tables.faults import Fault
from bis.formats.tables.table import Table
from bis.messages import Note, Severity, Text

_LONGEST_NAME = 40
_COMMON_STEMS = r"(?:site|point|sample|profile|horizon|layer|borehole|observation|strat|data)(?:s|a|.level)?"
_SHOWN_COLUMNS = 8


@dataclass(frozen=True)
class LoadCommand:
    """The `bis load` command for these files and options. As text it is quoted for a shell."""

    kind: str
    paths: list[Path]
    options: dict[str, object]

    def __str__(self) -> str:
        words = ["bis", "load", self.kind]
        for path in dict.fromkeys(self.paths):
            words.append(f"./{path}" if str(path).startswith("-") else str(path))
        for keyword, setting in self.options.items():
            flag = "--" + keyword.replace("_", "-")
            if setting is True:
                words.append(flag)
            elif isinstance(setting, tuple):
                for repeated in setting:
                    words += [flag, str(repeated)]
            elif setting is not None and setting is not False:
                words += [flag, str(setting)]
        return shlex.join(words)


@dataclass
class Inspection:
    """What was found in a file. A person should check the `doubts`, and the `faults` would stop the load."""

    facts: dict[str, Text]
    command: LoadCommand | None = None
    columns: pd.DataFrame = field(default_factory=pd.DataFrame)
    rows: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: list[Note] = field(default_factory=list)
    doubts: list[Note] = field(default_factory=list)
    faults: list[Fault] = field(default_factory=list)


def will_be_refused(error: BisError) -> Note:
    """The doubt about a file that cannot be loaded as it is."""
    return Note("The load will be refused as it stands. " + error.cause, error.remedy, Severity.REFUSAL)


def first_choice_taken(error: ChoiceError) -> Note:
    """The doubt about a file of whose several sheets or layers the first was inspected."""
    return Note(error.cause + " This is the first of them.", error.remedy)


def name_for(path: Path) -> str:
    """Suggest a name for a survey or a product, from that of its file."""
    stem = path.stem.lower()
    if re.fullmatch(_COMMON_STEMS, stem):
        stem = path.absolute().parent.name.lower()  # the folder says more
    stem = unicodedata.normalize("NFC", stem)
    name = re.sub(r"[\W_]+", "_", stem).strip("_")
    if not name[:1].isalpha() or name in ("sites", "horizons", "observations"):
        name = f"my_{name}".rstrip("_")
    # A name cannot hold the vowel signs of scripts such as Thai, so a checksum keeps apart what it has lost.
    loses_signs = any(unicodedata.category(letter).startswith("M") for letter in stem)
    if loses_signs or len(name) > _LONGEST_NAME:
        checksum = f"{zlib.crc32(stem.encode(errors='replace')):08x}"[:4]
        return f"{name[: _LONGEST_NAME - len(checksum) - 1].rstrip('_')}_{checksum}"
    return name


def first_rows(table: Table) -> pd.DataFrame:
    """The top left corner of a table, as it stands in the file."""
    return table.cells.iloc[: preview.SHOWN_ROWS, :_SHOWN_COLUMNS].set_axis(table.header[:_SHOWN_COLUMNS], axis=1)
