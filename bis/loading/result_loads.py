"""Loading a lab's results by the numbers of their samples."""

import re
from collections.abc import Sequence
from pathlib import Path

from bis import progress
from bis.errors import BisError, counted, suggestion
from bis.formats.lab_results.known_samples import KnownSamples
from bis.formats.lab_results.result_data import read_results
from bis.formats.lab_results.result_layout import titles_wanted
from bis.formats.sheets.mapping import Mapping
from bis.formats.tables.table import Table
from bis.formats.tables.table_files import read_table
from bis.loading.field_loads import Mend, properties_for, with_mends
from bis.loading.load_kinds import Handling
from bis.loading.storing import Load, Parts, store_parts
from bis.messages import Option, WithCommand
from bis.soil.properties import Property
from bis.store.database import Database
from bis.store.field.sample_lookup import known_samples

_MARK_OF_REJECTED_ROWS = re.compile(r"\.rejected(?:-\d+)?(?=\.csv$|$)")


def read_lab_file(path: Path, mapping: Mapping, properties: dict[str, Property], mended: Sequence[Mend] = ()) -> Table:
    """Read a lab's file as text, with any cells that were corrected on the page."""
    progress.report("Reading")
    return with_mends([read_table(path, mapping, titles_wanted(mapping, properties))], mended)[0]


def load_results(
    database: Database,
    path: Path,
    survey: str | None,
    mapping: Mapping,
    handling: Handling,
    rejected_folder: Path = Path(),
    mended: Sequence[Mend] = (),
) -> Load:
    """Load results by number. A `survey` is needed only if a number occurs in several."""
    properties = properties_for(database, mapping)
    table = read_lab_file(path, mapping, properties, mended)
    progress.report("Checking")
    samples = known_samples(database)
    survey = survey or None
    _require_samples(samples, survey)
    # Rejected rows that were corrected are of the batch that they came from.
    data = read_results(table, mapping, survey, properties, samples, _MARK_OF_REJECTED_ROWS.sub("", path.name))
    summary = f"Loaded the results in {path.name}"
    if mended:
        summary += f", with {counted(len(mended), 'cell')} corrected,"
    stem = _MARK_OF_REJECTED_ROWS.sub("", path.stem)
    return store_parts(database, Parts([data], properties, summary, [path], [stem], rejected_folder), handling)


def _require_samples(samples: KnownSamples, survey: str | None) -> None:
    surveys = list(samples.rows.survey.unique())
    if not surveys:
        raise BisError(
            "No sample has a number yet, so results cannot find theirs.",
            "Load the field sheet first, and name its column of numbers with "
            + Option("aliquot")
            + ". "
            + "Results by site and depth are loaded "
            + WithCommand("load points")
            + ".",
        )
    if survey is not None and survey not in surveys:
        raise BisError(f"There is no survey '{survey}' that has numbered samples.", suggestion(survey, surveys))
