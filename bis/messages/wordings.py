"""How the command line and Python name an option or a command. The page's names are in `bis.web.page_wording`."""

import shlex
from collections.abc import Mapping, Sequence

OptionValue = str | float | bool | Sequence[str | float] | Mapping[str, str | float] | None
"""What Python would be given: True for a switch, {"clay": "Clay"} for a pair, or None to name the option alone."""

Arguments = Sequence[str | tuple[str, OptionValue]]
"""What follows a command's name: words as they are typed, and options with their values."""


class Wording:
    """The words of the command line. The other fronts replace those in which they differ."""

    def option(self, name: str, value: OptionValue) -> str:
        """Name an option, which is known by its Python keyword."""
        flag = "--" + name.replace("_", "-")
        if value is None or value is True:
            return flag
        if isinstance(value, Mapping):
            return " ".join(f"{flag} {_typed(f'{key}={item}')}" for key, item in value.items())
        values = value if isinstance(value, list | tuple) else [value]
        return " ".join([flag, *map(_typed, values)])

    def add_option(self, name: str, value: OptionValue) -> str:
        """Tell the reader to use an option."""
        return f"add {self.option(name, value)}"

    def key(self, name: str, method: str) -> str:
        """Name a key of a job."""
        return name

    def command(self, name: str, arguments: Arguments) -> str:
        """Name a command, which is known by the words that follow `bis`."""
        line = Wording()  # a command that is quoted is typed in a shell, whichever front quotes it
        typed = [argument if isinstance(argument, str) else line.option(*argument) for argument in arguments]
        return f"`{' '.join(['bis', name, *typed])}`"

    def run_command(self, name: str, arguments: Arguments) -> str:
        """Tell the reader to use a command."""
        return f"run {self.command(name, arguments)}"

    def with_command(self, name: str, arguments: Arguments) -> str:
        """Say that something is done by a command."""
        return f"with {self.command(name, arguments)}"


def _typed(value: object) -> str:
    """A value as it is typed in a shell."""
    return shlex.quote(f"{value:.15g}" if isinstance(value, float) else str(value))


class PythonWording(Wording):
    """The words of the Python interface. A command that has no call there is named as in a shell."""

    CALLS: Mapping[str, str] = {
        "init": "bis.init",
        "load points": "load_points",
        "load profiles": "load_profiles",
        "load results": "load_results",
        "load raster": "load_raster",
        "load map": "load_map",
        "load track": "load_track",
        "load spectra": "load_spectra",
        "load strata": "load_strata",
        "load table": "load_table",
        "load wosis": "load_wosis",
        "property add": "add_property",
        "survey set": "describe_survey",
        "samples number": "number_samples",
        "samples order": "order_analyses",
        "samples waiting": "waiting",
        "set": "set",
        "delete": "delete",
        "join": "join",
        "rename": "rename",
        "undo": "undo",
        "check": "check",
        "map": "map",
        "run": "run",
        "regenerate": "regenerate",
        "publish": "publish",
        "accept": "accept",
        "export": "export",
        "sql": "sql",
        "lineage": "lineage",
    }
    KEYWORDS: Mapping[str, str] = {
        "db": "url",
        "covariate": "covariates",
        "min": "minimum",
        "max": "maximum",
        "country": "countries",
        "dataset": "datasets",
    }
    """The keywords that differ from the names of their flags."""

    def option(self, name: str, value: OptionValue) -> str:
        keyword = self.KEYWORDS.get(name, name)
        return f"`{keyword}`" if value is None else f"{keyword}={value!r}"

    def command(self, name: str, arguments: Arguments) -> str:
        if name not in self.CALLS:
            return super().command(name, arguments)
        given = [
            repr(argument) if isinstance(argument, str) else self._keyword_argument(*argument) for argument in arguments
        ]
        return f"`{self.CALLS[name]}({', '.join(given)})`"

    def _keyword_argument(self, name: str, value: OptionValue) -> str:
        return f"{self.KEYWORDS.get(name, name)}={'...' if value is None else repr(value)}"


COMMAND_LINE = Wording()
PYTHON = PythonWording()
