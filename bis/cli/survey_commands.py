"""Commands that describe surveys."""

from typing import TYPE_CHECKING

import click

from bis.cli.common import answer, example, format_option, print_rows, with_database

if TYPE_CHECKING:
    from bis.store.database import Database


@click.group("survey", epilog=example("bis survey set north --licence CC-BY-4.0"))
def survey_group() -> None:
    """List the surveys, or give one its title, owner, licence and citation."""


@survey_group.command("set", epilog=example('bis survey set north --owner "Soil Institute" --licence CC-BY-4.0'))
@click.argument("survey")
@click.option("--title", help="Its full name.")
@click.option("--owner", help="Whose data it is.")
@click.option("--licence", "--license", "licence", help="The terms on which its data may be used, such as CC-BY-4.0.")
@click.option("--citation", help="How to cite it.")
@click.option("--reason", help="Why, for the record.")
@with_database
def describe(database: "Database", survey: str, reason: str | None, **credit: str | None) -> None:
    """Describe a survey. Exports, reports and maps list this for the surveys behind them. An empty text removes one."""
    from bis.store.field.survey_records import describe_survey

    number = describe_survey(database, survey, credit, reason).number
    answer(f"Revision {number}: described {survey}." if number else "Nothing changed: it is described so already.")


@survey_group.command("list", epilog=example("bis survey list"))
@format_option
@with_database
def list_surveys(database: "Database", style: str) -> None:
    """List the surveys with their descriptions."""
    from bis.store.field.survey_records import survey_list

    print_rows(*survey_list(database), style)


COMMANDS = [survey_group]
