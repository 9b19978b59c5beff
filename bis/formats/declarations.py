"""How an option of a load is declared: once, as a field of a dataclass, for the command, Python and the page.

    decimal: str | None = option("The decimal mark.", choices=(".", ","), control=Control("Decimal mark"))

The field's name is the flag, the Python keyword and the field of a request. Its annotation says what it takes: a
`bool` is a switch, and a `tuple` may be repeated. `bis --help` imports these classes, so they need no other library.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar, get_args, get_origin

_Holder = TypeVar("_Holder")


@dataclass(frozen=True)
class Control:
    """An option's control on the page. One that `is_usual` is in view, and the others are under “More options”."""

    label: str
    hint: str | None = None
    choices: Mapping[Any, str] | None = None
    """The text of each value on offer. By default those are the option's own choices."""
    unset: str = "Detect"
    """The text for choosing none of them."""
    is_usual: bool = False


@dataclass(frozen=True)
class Declaration:
    """All that the fronts know of one option."""

    help: str
    default: Any = None
    metavar: str | None = None
    choices: tuple[str | int, ...] = ()
    is_required: bool = False
    flag: str | None = None
    """The flag, if it is not the option's name: `--country` fills `countries`."""
    alias: str | None = None
    """A second name, as a flag and as a keyword."""
    opposite: str | None = None
    """The flag that turns a switch off."""
    takes_nan: bool = False
    control: Control | None = None
    role: str | None = None
    """What the page calls a column that this option names."""
    name: str = ""
    annotation: Any = None

    @property
    def is_repeated(self) -> bool:
        """Whether it takes several values."""
        return get_origin(self.annotation) is tuple

    @property
    def value_type(self) -> type:
        """The type of one value: str, int, float or bool."""
        types: tuple[type, ...] = get_args(self.annotation) or (self.annotation,)
        return types[0]

    @property
    def offered(self) -> dict[Any, str]:
        """The values that the page offers, each with its text."""
        if self.control and self.control.choices:
            return dict(self.control.choices)
        return {choice: str(choice) for choice in self.choices}


def option(help: str, default: Any = None, **details: Any) -> Any:
    """Declare a field as an option. The `details` are those of a `Declaration`."""
    return field(default=default, metadata={Declaration: Declaration(help, default, **details)})


def switch(help: str, **details: Any) -> Any:
    """Declare an option that is off unless it is given."""
    return option(help, False, **details)


def column(help: str, role: str | None = None, **details: Any) -> Any:
    """Declare an option that names a column."""
    return option(help, role=role, **{"metavar": "COL", **details})


def repeated(metavar: str, help: str, **details: Any) -> Any:
    """Declare an option that may be given several times."""
    return option(f"{help} May be repeated.", (), metavar=metavar, **details)


def same_as(holder: Any, name: str, **changes: Any) -> Any:
    """Declare an option as another dataclass has declared it, but for any `changes`."""
    declaration = replace(declarations(holder)[name], **changes)
    return field(default=declaration.default, metadata={Declaration: declaration})


def declarations(holder: Any) -> dict[str, Declaration]:
    """The options of a dataclass, by name."""
    return {
        member.name: replace(member.metadata[Declaration], name=member.name, annotation=member.type)
        for member in fields(holder)
    }


def filled(holder: type[_Holder], options: Mapping[str, Any]) -> _Holder:
    """Make a dataclass from those of the options that are its fields."""
    return holder(**{name: options[name] for name in declarations(holder) if name in options})
