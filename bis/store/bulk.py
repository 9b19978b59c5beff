"""Moving many rows between data frames and the database, by COPY."""

import io
from collections.abc import Mapping

import pandas as pd
import pyarrow as pa
import pyarrow.csv
from psycopg import sql

from bis.stats.arrays import chunks, parallel_map
from bis.store.database import Database, Values, refusals

_ROWS_AT_ONCE = 50_000


def copy_in(database: Database, table: sql.Identifier, frame: pd.DataFrame) -> None:
    """Append the frame's columns to those of the same names. Missing values and NaN become NULL, and times dates."""
    names = sql.SQL(", ").join(map(sql.Identifier, frame.columns))
    statement = sql.SQL("COPY {} ({}) FROM STDIN (FORMAT csv)").format(table, names)

    def as_text(part: slice) -> bytes:
        rows = pa.Table.from_pandas(frame.iloc[part], preserve_index=False, nthreads=1)
        for position, column in enumerate(rows.columns):
            if pa.types.is_timestamp(column.type):
                rows = rows.set_column(position, "day", column.cast("date32"))
        buffer = io.BytesIO()
        pyarrow.csv.write_csv(rows, buffer, pyarrow.csv.WriteOptions(include_header=False))
        return buffer.getvalue()

    with refusals(), database.connection.cursor().copy(statement) as copy:
        for text in parallel_map(as_text, chunks(len(frame), _ROWS_AT_ONCE)):  # written while the server reads the last
            copy.write(text)


def copy_out(database: Database, query: str, values: Values, columns: Mapping[str, str]) -> pd.DataFrame:
    """Read a query's rows into a data frame. `columns` gives each column's name and Arrow type, in order."""
    buffer = io.BytesIO()
    statement = f"COPY ({query}) TO STDOUT (FORMAT csv, HEADER)"
    with refusals(), database.connection.cursor().copy(statement, values) as copy:
        for block in copy:
            buffer.write(block)
    buffer.seek(0)
    table = pyarrow.csv.read_csv(
        buffer,
        pyarrow.csv.ReadOptions(column_names=list(columns), skip_rows=1, use_threads=False, block_size=2**24),
        pyarrow.csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(
            column_types={name: pa.type_for_alias(kind) for name, kind in columns.items()},
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
            true_values=["t"],
            false_values=["f"],
        ),
    )
    return table.to_pandas(date_as_object=False)
