"""Writes docs/reference from the commands, the methods and a new database. `make docs` runs it."""

import inspect
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import click

import bis
from bis.cli.main import cli
from bis.methods import method_module, method_names
from bis.runs.job_keys import keys_of, toml_value
from bis.soil.catalogue import BUILT_IN, SYNONYMS
from bis.soil.units import LISTED
from bis.store.postgres.private_server import PrivateServer
from bis.store.tables import links, metadata

FOLDER = Path(__file__).resolve().parent.parent / "docs" / "reference"


def table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (titles, ["---"] * len(titles), *rows)
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)


def commands(command: click.Command, parent: click.Context | None = None) -> Iterator[str]:
    context = click.Context(command, parent, command.name)
    if not isinstance(command, click.Group):
        yield f"## {context.command_path}"
        yield inspect.cleandoc(command.help or "")
        usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
        yield f"`{usage}`"
        records = [
            parameter.get_help_record(context)
            for parameter in command.params
            if parameter.opts[0][0] == "-" and parameter.name != "db"
        ]
        if rows := [(f"`{record[0]}`", record[1]) for record in records if record]:
            yield table(["Option", "Meaning"], rows)
        yield "\n".join(["```shell", *(line.strip() for line in (command.epilog or "").splitlines()[2:]), "```"])
    for subcommand in getattr(command, "commands", {}).values():
        yield from commands(subcommand, context)


def job_keys() -> Iterator[str]:
    yield "Every job has `name` and `method`, and may have `schedule`, a cron line. `bis new METHOD` prints a job file."
    for name in method_names():
        module, rows = method_module(name), []
        for key in keys_of(module.Parameters):
            default = "required" if key.required else "" if key.default is None else f"`{toml_value(key.default)}`"
            rows.append((f"`{'.'.join(key.path)}`", key.form, default, key.description))
        yield from (f"## {name}", inspect.cleandoc(module.__doc__ or ""))
        yield table(["Key", "Form", "Default", "Meaning"], rows)


def schema(connection: bis.Connection) -> Iterator[str]:
    yield "Schema `report` is the stable interface. The tables behind it, in schema `bis`, may change in an upgrade."
    yield "\nSchema `result` has [the tables of jobs](../cookbook.md#a-jobs-tables)."
    tables = metadata(connection.sql("SELECT srid FROM bis.setting").srid[0])
    lines = {f"    {parent} ||--o{{ {child} : {column}" for child, column, parent in links(tables)}
    yield "\n".join(["```mermaid", "erDiagram", *sorted(lines), "```"])
    columns = connection.sql(
        """SELECT relname, obj_description(c.oid, 'pg_class') AS about, attname, atttypid::regtype::text AS type,
                  col_description(c.oid, attnum) AS meaning
           FROM pg_class c JOIN pg_attribute ON attrelid = c.oid
           WHERE relnamespace = 'report'::regnamespace ORDER BY relname, attnum"""
    )
    for name, rows in columns.groupby("relname"):
        yield from (f"## report.{name}", rows.about.iloc[0])
        yield table(["Column", "Type", "Meaning"], zip("`" + rows.attname + "`", rows.type, rows.meaning, strict=True))
    for function in connection.sql(
        """SELECT proname, obj_description(p.oid, 'pg_proc') AS about,
                  regexp_replace(pg_get_function_arguments(p.oid), '::[a-z \\[\\]]+', '', 'g') AS arguments,
                  coalesce('TABLE(' || (SELECT string_agg(attname || ' ' || atttypid::regtype, ', ' ORDER BY attnum)
                                        FROM pg_attribute WHERE attrelid = typrelid) || ')',
                           pg_get_function_result(p.oid)) AS result
           FROM pg_proc p JOIN pg_type t ON t.oid = prorettype WHERE pronamespace = 'report'::regnamespace ORDER BY 1"""
    ).itertuples():
        yield from (f"## report.{function.proname}()", str(function.about))
        yield from (f"Takes `{function.arguments}`.", f"Gives `{function.result}`.")


def unit_list() -> Iterator[str]:
    yield "A value can be given in any unit of the kind that its property has. Letter case does not matter."
    yield table(["Kind", "Units"], ((kind, ", ".join(f"`{name}`" for name in sizes)) for kind, sizes in LISTED.items()))
    yield "## Properties"
    yield "A title or an analyte is matched to a property by its name or these synonyms, with its words in any order."
    rows = (
        (f"`{name}`", BUILT_IN[name].unit if name in BUILT_IN else "if added", text) for name, text in SYNONYMS.items()
    )
    yield table(["Property", "Unit", "Synonyms"], rows)


def pages(connection: bis.Connection) -> dict[str, str]:
    shared = "Every command that opens a database takes `--db URL`. Exit status: 0 done, 1 refused, 2 wrong usage."
    parts = {
        "Commands": [shared, *commands(cli)],
        "Job keys": job_keys(),
        "Schema": schema(connection),
        "Units": unit_list(),
    }
    return {
        f"{title.lower().replace(' ', '-')}.md": "\n\n".join([f"# {title}", "Generated by `make docs`.", *paragraphs])
        + "\n"
        for title, paragraphs in parts.items()
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        server = PrivateServer(Path(folder) / ".bis")
        server.create()
        server.start()
        try:
            with bis.init("EPSG:28992", server.url("postgres")) as opened:
                FOLDER.mkdir(exist_ok=True)
                for file, text in pages(opened).items():
                    (FOLDER / file).write_text(text)
        finally:
            server.stop()
