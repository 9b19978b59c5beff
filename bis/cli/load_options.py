"""The flags of the commands for loading, made from the options' declarations."""

from collections.abc import Iterable
from typing import Any

import click

from bis.cli.common import NUMBER, options
from bis.formats.declarations import Declaration
from bis.loading.load_kinds import READING


def _flag(option: Declaration) -> Any:
    names = [f"--{(option.flag or option.name).replace('_', '-')}"]
    if option.opposite:
        return click.option(f"{names[0]}/--{option.opposite}", option.name, default=option.default, help=option.help)
    if option.value_type is bool:
        return click.option(*names, option.name, is_flag=True, help=option.help)
    if option.alias:
        names.append(f"--{option.alias}")
    return click.option(
        *names,
        option.name,
        type=_type_of(option),
        metavar=option.metavar,
        multiple=option.is_repeated,
        required=option.is_required,
        help=option.help,
    )


def _type_of(option: Declaration) -> Any:
    if option.choices:
        return click.Choice(option.choices)
    return NUMBER if option.value_type is float and not option.takes_nan else option.value_type


def flags(declared: Iterable[Declaration]) -> Any:
    """A decorator that gives a command these options."""
    return options(*map(_flag, declared))


reading_options = flags(READING)
