"""Load each layout by the command that `bis inspect` prints, and count how many are stored right.

The files have other people's titles and habits, and simulated rows. Classes, such as colours, are not compared.

right                  All of the truth is stored, and nothing false.
incomplete             Nothing is false, and what is lacking was raised as a question.
incomplete, not asked  Nothing is false, but a property, a channel or the designations were left without a question.
refused                Nothing is stored.
misread and asked      Something is false, and a question was raised on just that column.
silent misread         Something is false, or an id, a depth or a date of sampling is dropped, without a question.

A value whose unit or method the file leaves open need not be stored. The column `values` counts those too.
"""

import argparse
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import psycopg

from benchmarks.layouts.collection import all_layouts
from benchmarks.layouts.layout import Layout
from benchmarks.layouts.trial import Outcome, Trial, try_layout
from bis.methods.amendments import AMENDMENTS
from bis.store.postgres.private_server import PrivateServer
from bis.store.server.schema import initialise

_WIDEST_REMARK = 110


def trials(layouts: list[Layout]) -> Iterator[tuple[Layout, Trial]]:
    """Try each layout in a database of its own, on one server."""
    with tempfile.TemporaryDirectory() as folder:
        server = PrivateServer(Path(folder) / ".bis")
        server.create()
        server.start()
        try:
            with psycopg.connect(server.url("postgres"), autocommit=True) as admin:
                admin.execute("alter system set fsync = off")
                admin.execute("select pg_reload_conf()")
                for srid in {layout.fieldwork.srid for layout in layouts}:
                    admin.execute(f"create database blank_{srid}")
                    initialise(srid, server.url(f"blank_{srid}"), Path(folder), AMENDMENTS)
                for layout in layouts:
                    admin.execute(f"create database trial template blank_{layout.fieldwork.srid} strategy file_copy")
                    yield layout, try_layout(layout, server.url("trial"))
                    admin.execute("drop database trial with (force)")
        finally:
            server.stop("immediate")


def kinds_of_difference(trial: Trial) -> dict[str, str]:
    """An example of each kind of difference, with the gravest first."""
    examples: dict[str, str] = {}
    for difference, was_raised in sorted(trial.differences.items(), key=lambda pair: pair[0].harm.value == "lacking"):
        kind = f"{difference.harm.value} {difference.subject}{' (asked)' if was_raised else ''}"
        examples.setdefault(kind, difference.example)
    return examples


def print_trials(layouts: list[Layout], in_full: bool) -> None:
    counts: Counter[Outcome] = Counter()
    print(f"{'layout':<28}{'outcome':<23}{'values':<9}differences")
    for layout, trial in trials(layouts):
        counts[trial.outcome] += 1
        examples = kinds_of_difference(trial)
        values = f"{trial.stored_values}/{trial.all_values}" if trial.all_values else ""
        remark = (trial.refusal or ", ".join(examples))[:_WIDEST_REMARK]
        print(f"{layout.name:<28}{trial.outcome.value:<23}{values:<9}{remark}", flush=True)
        if in_full:
            print(f"\n{layout.source}\n\n{trial.transcript}")
            print(*(f"! {kind}: {example}" for kind, example in examples.items()), "", sep="\n")
    print(f"\nOf {len(layouts)} layouts:", ", ".join(f"{counts[outcome]} {outcome.value}" for outcome in Outcome))


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.layouts", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="layouts, or modules of the collection; by default all")
    parser.add_argument("--show", action="store_true", help="show what bis printed, and an example of each difference")
    parser.add_argument(
        "--write", type=Path, metavar="FOLDER", help="only write the files, in a folder for each layout"
    )
    asked = parser.parse_args()
    layouts = all_layouts(asked.names)
    if not layouts:
        parser.error("no layout has that name. They are " + ", ".join(layout.name for layout in all_layouts()))
    if asked.write:
        for layout in layouts:
            (asked.write / layout.name).mkdir(parents=True)
            layout.write(asked.write / layout.name)
    else:
        print_trials(layouts, asked.show)


if __name__ == "__main__":
    main()
