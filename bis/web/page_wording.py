"""How the page names an option or a command: by the control that does the same."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from bis.formats.declarations import Declaration
from bis.loading.load_kinds import MAP, PROFILES, RASTER, RESULTS, SPECTRA, STRATA, TRACK
from bis.messages import Wording
from bis.messages.wordings import Arguments, OptionValue
from bis.web.job_forms import label_of


@dataclass(frozen=True)
class _Control:
    """A control, and how it is used: 'tick', 'fill in' or 'choose'. `texts` are what it shows for its values."""

    label: str
    verb: str = "fill in"
    texts: Mapping[str, str] = field(default_factory=dict)
    second_label: str | None = None

    @property
    def quoted(self) -> str:
        return " and ".join(f"“{label}”" for label in (self.label, self.second_label) if label)


def _control_of(option: Declaration) -> _Control | None:
    if option.control is None:
        return None
    if option.offered:
        return _Control(option.control.label, "choose", {str(value): text for value, text in option.offered.items()})
    return _Control(option.control.label, "tick" if option.value_type is bool else "fill in")


# Where two kinds of load have an option of one name, the later one names it.
_OF_LOADS = [option for kind in (SPECTRA, TRACK, MAP, RASTER, STRATA, RESULTS, PROFILES) for option in kind.options]
_ROLES = {option.name: option.role for option in _OF_LOADS if option.role}
_GIVE_ROLE = "choose for a column"
_PLACEHOLDERS = ("COL", "COLUMN", "PROPERTY", "UNIT", "NAME", "TEXT", "NUMBER", "DATE", "LIMIT", "MAP", "METRES")
_MEANINGS = ("value", "analyte", "label", "typical")
"""The options that the table of a file's columns fills in, under “Meaning” and “Unit”."""
_DEPTH_RANGE = _Control("Top (cm)", second_label="Bottom (cm)")
CONTROLS: Mapping[str, _Control] = {
    **{option.name: control for option in _OF_LOADS if (control := _control_of(option))},
    "ignore": _Control("Not loaded", "choose"),
    # A new property
    "classes": _Control("Classes"),
    "min": _Control("Least value"),
    "max": _Control("Greatest value"),
    "ordered": _Control("The classes have an order", "tick"),
    "whole_profile": _Control("It belongs to the whole profile, and has no depth", "tick"),
    # Corrections
    "new_depth": _DEPTH_RANGE,
    "on": _Control("Date"),
    "new_site": _Control("Site"),
    "new_aliquot": _Control("Number"),
    "into": _Control("Date of sampling"),
    "any_delay": _Control("Also after more than half a year", "tick"),
    # Samples
    "fixed_depth": _Control("Fixed top (cm)", second_label="Fixed bottom (cm)"),
    "taken_on": _Control("Taken on"),
    "ordered_on": _Control("Day of the order"),
    "again": _Control("Also where there is a result", "tick"),
    "waiting": _Control("Only those that wait", "tick"),
    # A map
    "property": _Control("Property", "choose"),
    "standard_depths": _Control("Standard depths", "tick"),
    "as_of": _Control("As of the year"),
    "covariate": _Control("Covariates", "choose"),
    "within": _Control("Land to map", "choose"),
    "cell": _Control("Cell size (m)"),
    "areas": _Control("Give a table for the polygons of", "choose"),
    # Estimates
    "above": _Control("Fraction of the area above"),
    "by_label": _Control("By label"),
    "by_strata": _Control("By strata", "choose", {"stratum": "By stratum", "group": "By group"}),
    "collapse": _Control("Strata with one site", "choose", {"auto": "Merge with the next stratum"}),
    "censored": _Control(
        "Interval and censored values",
        "choose",
        {"lower": "Use the lower limit", "middle": "Use the midpoint", "upper": "Use the upper limit"},
    ),
}
_SAME_OPTIONS: Mapping[str, tuple[str, OptionValue]] = {
    **{option.alias: (option.name, None) for option in _OF_LOADS if option.alias},
    **{option.opposite: (option.name, False) for option in _OF_LOADS if option.opposite},
    "minimum": ("min", None),
    "maximum": ("max", None),
    "covariates": ("covariate", None),
}
"""Other names of those options, each with the value that it implies, if any."""

BUTTONS: Mapping[str, str] = {
    "set": "Correct",
    "delete": "Delete",
    "undo": "Undo",
    "accept": "Accept",
    "join": "Join",
    "regenerate": "Regenerate",
    "samples number": "Assign numbers",
    "job show": "Change its choices",
    "job remove": "Remove the job",
    "diff": "Beside it",
    "property add": "New property",
}
_WHERE = {
    "job show": "on the job's page",
    "job remove": "on the job's page",
    "diff": "on the page “Map”",
    "join": "on the page “Findings”",
}
PAGES: Mapping[str, str] = {
    **dict.fromkeys(("load", "load points", "load profiles", "load results", "load strata", "load bro"), "Load"),
    **dict.fromkeys(("load raster", "load map", "load track", "load spectra", "load table"), "Load"),
    "inspect": "Load",
    "survey list": "Data",
    "property list": "Data",
    "samples waiting": "Samples",
    "check": "Findings",
    "log": "History",
    "map": "Make",
    "run": "Make",
    "new": "Make",
    "estimate": "Estimates",
    "status": "Jobs",
    "job queue": "Jobs",
}
_ERRANDS: Mapping[str, str] = {"worker": "start a worker", "rename": "rename it", "upgrade": "upgrade the database"}
"""What to ask of an administrator, for some of the commands that the page lacks."""


@dataclass(frozen=True)
class _Setting:
    """A control, and the text of the value that it should get, if that is known."""

    control: _Control
    text: str | None = None


class PageWording(Wording):
    """The words of the page. What has no control there is named as in a shell, and left to an administrator."""

    def option(self, name: str, value: OptionValue) -> str:
        setting = _setting(name, value)
        if setting is None:
            return super().option(name, value)
        label = setting.control.quoted
        if setting.text is None:
            return label
        return f"{label} for {setting.text}" if setting.control.verb == _GIVE_ROLE else f"{label} = {setting.text}"

    def add_option(self, name: str, value: OptionValue) -> str:
        setting = _setting(name, value)
        if setting is None:
            return f"ask an administrator to {super().add_option(name, value)}"
        if setting.control.verb == _GIVE_ROLE:
            return f"choose {self.option(name, value)}"
        if setting.text is None:
            return f"{setting.control.verb} {setting.control.quoted}"
        return f"set {setting.control.quoted} to {setting.text}"

    def key(self, name: str, method: str) -> str:
        return f"“{label_of(name, method)}”"

    def command(self, name: str, arguments: Arguments) -> str:
        if name == "regenerate" and any(not isinstance(word, str) and word[0] == "refit" for word in arguments):
            return "“Fit the model again” on the job's page"
        if name in BUTTONS:
            return f"“{BUTTONS[name]}” {_WHERE.get(name, '')}".strip()
        if name in PAGES:
            return f"the page “{PAGES[name]}”"
        return "a worker" if name == "worker" else super().command(name, arguments)

    def run_command(self, name: str, arguments: Arguments) -> str:
        if name in BUTTONS:
            verb = "choose" if name == "property add" else "press"  # that one is an entry under “Meaning”
            return f"{verb} {self.command(name, arguments)}"
        if name in PAGES:
            return f"go to {self.command(name, arguments)}"
        return f"ask an administrator to {_ERRANDS.get(name) or super().run_command(name, arguments)}"

    def with_command(self, name: str, arguments: Arguments) -> str:
        if name in BUTTONS:
            return f"with {self.command(name, arguments)}"
        if name in PAGES:
            return f"on {self.command(name, arguments)}"
        return "with the help of an administrator"


def _setting(name: str, value: OptionValue) -> _Setting | None:
    """What to do on the page for an option, or None if the page has no control for it."""
    if name in _SAME_OPTIONS:
        name, implied = _SAME_OPTIONS[name]
        value = value if implied is None else implied
    if name in _MEANINGS:
        return _meaning(name, value)
    if name == "depth" and isinstance(value, list | tuple):  # that of a map, an estimate or a correction
        return _Setting(_DEPTH_RANGE)
    text = _text_of(value)
    is_for_all_rows = name in CONTROLS and text is not None and text[:1].isdigit()  # a date or a depth, and no title
    if name in _ROLES and not is_for_all_rows:
        return _Setting(_Control(_ROLES[name], _GIVE_ROLE), "no column" if text == "" else text)
    if name not in CONTROLS:
        return None
    control = CONTROLS[name]
    if control.verb == "tick" or control.second_label:
        return _Setting(control)
    if control.texts:  # a value that the page does not offer is not named
        return _Setting(control, control.texts.get(str(value)))
    return _Setting(control, text)


def _meaning(name: str, value: OptionValue) -> _Setting:
    """For {PROPERTY: COLUMN:UNIT} the unit to choose, and without a unit the property."""
    meaning, unit = _Control("Meaning", "choose"), _Control("Unit", "choose")
    if name == "label":
        return _Setting(meaning, None if value is None else "A label")
    if not isinstance(value, Mapping) or len(value) != 1:
        return _Setting(meaning)
    ((measured, column),) = value.items()
    title, _, unit_name = str(column).rpartition(":")
    if title and not title.endswith("["):  # COLUMN[:UNIT] only shows that a unit may follow
        return _Setting(unit, _text_of(unit_name))
    return _Setting(meaning, _text_of(measured))


def _text_of(value: OptionValue) -> str | None:
    """A value as it is typed in a control. None if there is none, or if it only stands for one, as COLUMN does."""
    if value is None or isinstance(value, bool):
        return None
    if isinstance(value, Mapping):
        parts = [f"{key}={setting}" for key, setting in value.items()]
    else:
        values = value if isinstance(value, list | tuple) else [value]
        parts = [f"{part:.15g}" if isinstance(part, float) else str(part) for part in values]
    return None if all(part in _PLACEHOLDERS for part in parts) else "; ".join(parts)


PAGE = PageWording()
