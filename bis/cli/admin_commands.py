"""Commands that set a database up and look after it."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bis.cli.backup_commands import backup, restore, upgrade
from bis.cli.common import (
    FILE,
    answer,
    database_option,
    dry_run_option,
    example,
    format_option,
    print_rows,
    tell,
    with_database,
)
from bis.errors import BisError, counted
from bis.messages import Option, WithCommand

if TYPE_CHECKING:
    from bis.store.database import Database
    from bis.store.postgres.private_server import PrivateServer


@click.command(epilog=example("bis init --crs EPSG:27700"))
@click.option("--crs", required=True, help="The projected CRS, in metres, to which all field data is transformed.")
@database_option
def init(crs: str, db: str | None) -> None:
    """Make a database: on a private server in ./.bis, or at --db."""
    from bis.formats.gis.positions import database_srid, parse_crs
    from bis.methods.amendments import AMENDMENTS
    from bis.store.server.schema import initialise

    srid = database_srid(crs)
    _, is_new = initialise(srid, db, Path.cwd(), AMENDMENTS)
    answer(f"{'Made a' if is_new else 'There is already a'} database in EPSG:{srid} ({parse_crs(srid).name}).")


@click.group(epilog=example("bis server stop"))
def server() -> None:
    """Start or stop the private server. Any command starts it when it is needed."""


def _private() -> "PrivateServer":
    from bis.store.postgres.private_server import PrivateServer

    private = PrivateServer.find(Path.cwd())
    if private is None:
        remedy = "Make one " + WithCommand("init", crs="EPSG:CODE") + "."
        raise BisError("There is no private server in this folder or above it.", remedy)
    return private


@server.command(epilog=example("bis server start"))
def start() -> None:
    """Start the private server."""
    answer("Started the server." if _private().start() else "The server is running already.")


@server.command(epilog=example("bis server stop"))
def stop() -> None:
    """Stop the private server."""
    answer("Stopped the server." if _private().stop() else "The server was not running.")


@server.command(epilog=example('psql "$(bis server url)"'))
def url() -> None:
    """Print the private server's URL, starting it if need be."""
    private = _private()
    private.start()
    answer(private.url())


@click.group(epilog=example("bis user add fieldteam --role surveyor"))
def user() -> None:
    """Give logins the role of reader, surveyor or analyst."""


@user.command("add", epilog=example("bis user add fieldteam --role surveyor"))
@click.argument("name")
@click.option(
    "--role",
    type=click.Choice(["reader", "surveyor", "analyst"]),
    default="reader",
    show_default=True,
    help="A reader can only read, a surveyor can also change field data, and an analyst can also run jobs.",
)
@click.option(
    "--password-stdin", is_flag=True, help="Read the password from standard input, instead of generating one."
)
@with_database
def add_user(database: "Database", name: str, role: str, password_stdin: bool) -> None:
    """Create a login, or change its role or password."""
    from bis.store.server import users

    password = sys.stdin.readline().rstrip("\r\n") if password_stdin else None
    if password == "":
        remedy = "Pipe one in, or leave " + Option("password_stdin") + " out."
        raise BisError("Standard input held no password.", remedy)
    new_password = users.add_user(database, name, role, password)
    answer(f"{name} is {'an' if role == 'analyst' else 'a'} {role}.")
    if new_password:
        answer(f"Password: {new_password}")


@user.command("remove", epilog=example("bis user remove fieldteam"))
@click.argument("name")
@with_database
def remove_user(database: "Database", name: str) -> None:
    """Take a login's role away."""
    from bis.store.server import users

    users.remove_user(database, name)
    answer(f"{name} has no role in this database any more.")


@user.command("list", epilog=example("bis user list"))
@format_option
@with_database
def list_users(database: "Database", style: str) -> None:
    """List the logins and their roles."""
    from bis.store.server import users

    print_rows(["login", "role"], users.users(database), style)


@click.command(epilog=example("bis prune --keep 3"))
@click.option(
    "--keep",
    type=click.IntRange(1),
    default=1,
    show_default=True,
    help="How many of each job's latest versions keep their cells.",
)
@dry_run_option
@with_database
def prune(database: "Database", keep: int, dry_run: bool) -> None:
    """Free space by deleting the cells of old maps that nothing depends on. The records of their runs are kept."""
    from bis.store.products import product_versions

    names = product_versions.prune(database, keep, dry_run)
    answer(*names)
    tell(f"{'Would prune' if dry_run else 'Pruned'} {counted(len(names), 'version')}.")


@click.command(epilog=example("bis doctor"))
@database_option
def doctor(db: str | None) -> None:
    """Check the installation and the database, and say how to fix what is wrong."""
    from bis.cli.doctor import examine

    findings = list(examine(db))
    print_rows(["check", "result", "detail"], findings)
    if any(finding.result == "wrong" for finding in findings):
        raise click.exceptions.Exit(1)


@click.command(epilog=example('eval "$(bis completion bash)"'))
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that completes commands and options in a shell."""
    from click.shell_completion import get_completion_class

    completer = get_completion_class(shell)
    assert completer is not None
    click.echo(completer(click.get_current_context().find_root().command, {}, "bis", "_BIS_COMPLETE").source())


@click.command(epilog=example("bis demo"))
@click.option("--folder", type=FILE, default="demo", show_default=True, help="Where its files and its database go.")
@click.option("--brief", is_flag=True, help="Show a few lines of progress in place of each command.")
def demo(folder: Path, brief: bool) -> None:
    """Try bis: update the peat map of a simulated landscape, showing each command."""
    from bis.cli.demo import run_demo

    run_demo(folder, brief)


COMMANDS = [init, demo, server, user, backup, restore, upgrade, prune, doctor, completion]
