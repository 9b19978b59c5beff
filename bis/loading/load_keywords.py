"""The options of a load, from the keywords of a Python call."""

from collections.abc import Iterable, Mapping
from typing import Any

from bis.errors import unknown
from bis.formats.declarations import Declaration
from bis.loading.load_kinds import LoadKind


def options_of(kind: LoadKind, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The options by their declared names, and in the form in which the command line gives them."""
    declared = (*kind.unlisted, *kind.options)
    by_keyword = {name: option for option in declared for name in (option.name, option.alias, option.flag) if name}
    by_opposite = {option.opposite.replace("-", "_"): option for option in declared if option.opposite}
    options = {}
    for keyword, argument in keywords.items():
        if keyword in by_opposite:
            options[by_opposite[keyword].name] = not argument
        elif keyword not in by_keyword:
            raise unknown("option", keyword, [option.name for option in declared])
        elif argument is not None or by_keyword[keyword].is_required:
            options[by_keyword[keyword].name] = _converted(by_keyword[keyword], argument)
    return options


def _converted(option: Declaration, argument: Any) -> Any:
    if option.is_repeated:
        return tuple(map(option.value_type, _several(argument)))
    if option.name == "depth" and isinstance(argument, list | tuple):
        return " to ".join(map(str, argument))
    if option.name in ("date", "analysed_on", "lab_batch"):  # a year or a datetime.date, for all the rows
        return str(argument)
    if option.choices and option.value_type is str and argument not in option.choices:
        raise unknown(option.name, str(argument), map(str, option.choices))
    return argument


def _several(argument: Any) -> Iterable[Any]:
    if isinstance(argument, Mapping):
        return [f"{name}={setting}" for name, setting in argument.items()]
    return argument if isinstance(argument, Iterable) and not isinstance(argument, str) else [argument]
