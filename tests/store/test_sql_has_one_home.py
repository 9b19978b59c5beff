"""SQL lives in `sql/` and `bis/store`. The rest of the package reaches the database through the store's functions."""

import ast
import re
from pathlib import Path

import pytest

import bis

PACKAGE = Path(bis.__file__).parent
DRIVERS = {"psycopg", "psycopg_pool", "sqlalchemy", "geoalchemy2", "alembic"}
RAW_FUNCTIONS = {"copy_in", "copy_out", "open_connection", "estimator_call"}
DRIVER_ATTRIBUTES = {"execute", "executemany", "cursor", "connection"}
QUERY_METHODS = {"rows", "row", "value", "column"}  # tables and models have these too, so the receiver decides
STATEMENT = re.compile(
    r"\b(SELECT\s|INSERT INTO\s|UPDATE \S+ SET\s|DELETE FROM\s|(CREATE|DROP|ALTER) (TEMP )?(TABLE|SCHEMA|ROLE)\s)"
    r"|(?i:^\s*select\s.*\sfrom\s+(bis|report|layer)\.)",
    re.DOTALL,
)
TYPED_BY_A_USER = re.compile(r"(bis )?sql [\"']")


def names_of_databases(tree):
    """The names that a module gives to a `Database`, by annotation, assignment or `with`."""
    names = {"database", "_database"}
    for node in ast.walk(tree):
        match node:
            case ast.arg(arg=name, annotation=ast.expr() as kind) if "Database" in ast.unparse(kind):
                names.add(name)
            case ast.withitem(made, ast.Name(name)) | ast.Assign([ast.Name(name)], made):
                if re.match(r"Database\(|.*(\.another\(\)|\bdatabase)$", ast.unparse(made)):
                    names.add(name)
    return names


def faults_in(source):
    """The line and the kind of each piece of database access in a module."""
    tree = ast.parse(source)
    databases = names_of_databases(tree)
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        match node:
            case ast.Import(names) if DRIVERS & {alias.name.partition(".")[0] for alias in names}:
                yield node.lineno, "imports a database driver"
            case ast.ImportFrom(str(module)) if module.partition(".")[0] in DRIVERS:
                yield node.lineno, "imports a database driver"
            case ast.alias(name) | ast.Attribute(attr=name) if name in RAW_FUNCTIONS | DRIVER_ATTRIBUTES:
                yield node.lineno, f"uses {name}"
            case ast.Attribute(ast.Name(owner) | ast.Attribute(attr=owner), name):
                if owner in databases and name in QUERY_METHODS:
                    yield node.lineno, f"uses {name}"
            case ast.Constant(str(text)) if node not in docstrings:
                if STATEMENT.search(text) and not TYPED_BY_A_USER.match(text):
                    yield node.lineno, "holds SQL"


@pytest.mark.parametrize(
    "part", sorted({path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")} - {"store"})
)
def test_there_is_no_database_access_outside_the_store(part):
    paths = [PACKAGE / part] if part.endswith(".py") else sorted((PACKAGE / part).rglob("*.py"))
    faults = [
        f"{path.relative_to(PACKAGE)}:{line} {fault}"
        for path in paths
        for line, fault in faults_in(path.read_text(encoding="utf-8"))
    ]
    assert not faults, "Move these behind a function of bis/store:\n" + "\n".join(faults)


@pytest.mark.parametrize(
    "source",
    [
        "import psycopg.rows",
        "def late():\n    from psycopg.conninfo import make_conninfo",
        "from bis.store.bulk import copy_out",
        "database.rows(query)",
        "self._database.value(query)",
        "call.database.connection.closed",
        "def count(db: 'Database'):\n    return db.column(query)",
        "with database.another() as reader:\n    reader.row(query)",
        "query = f'SELECT {columns} FROM bis.site'",
        "query = 'select name from report.job'",
        "query = 'DELETE FROM bis.job'",
    ],
)
def test_each_kind_of_access_is_noticed(source):
    assert list(faults_in(source))


@pytest.mark.parametrize(
    "source",
    [
        "table.column('clay'), found.rows, database.srid",
        "with database.transaction():\n    jobs.save_job(database, job)",
        "example('bis sql \"SELECT count(*) FROM report.site\"')",
        "message = 'Select a polygon from the map.'",
    ],
)
def test_other_code_and_examples_for_users_are_left_alone(source):
    assert not list(faults_in(source))
