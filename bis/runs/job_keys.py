"""A method's keys as documentation: the commented job file, and the rows of the reference."""

import json
import re
import textwrap
import types
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from bis.methods import method_module
from bis.methods.base.parameters import Keys
from bis.methods.base.rules import Rule

_FORMS = {"str": "text", "int": "integer", "float": "number", "bool": "true, false"}
_EXAMPLES = {"str": "...", "int": 10, "float": 1.0, "bool": False}
_EXAMPLES_BY_KEY = {"depth": [0, 30], "depths": "standard", "years": [2010, 2020]}
_COMMENT_WIDTH = 110


@dataclass(frozen=True)
class Key:
    """One key of a job file. `path` has the names of the TOML tables that contain it, and then its own name.

    `purpose` says what it is for, and its `rules` say when it applies.
    """

    path: tuple[str, ...]
    form: str
    required: bool
    default: Any
    example: Any
    purpose: str
    rules: tuple[Rule, ...]
    is_table: bool

    @property
    def description(self) -> str:
        """Its purpose and its rules, for the documentation."""
        return " ".join([*self.purpose.split(), *(rule.sentence for rule in self.rules)])


def _choices(annotation: Any) -> list[Any]:
    """The types that an annotation allows, without None and without constraints."""
    if get_origin(annotation) is Annotated:
        return _choices(get_args(annotation)[0])
    if get_origin(annotation) in (Union, types.UnionType):
        return [choice for member in get_args(annotation) for choice in _choices(member)]
    return [] if annotation is type(None) else [annotation]


def _is_table(choice: Any) -> bool:
    return isinstance(choice, type) and issubclass(choice, Keys)


def _form(annotation: Any) -> str:
    """What a key takes, in words: 'number', 'list of text', '"mean", "spline"'."""
    forms = []
    for choice in _choices(annotation):
        origin, arguments = get_origin(choice), get_args(choice)
        if origin is Literal:
            forms += [json.dumps(literal) for literal in arguments]
        elif origin in (list, dict):
            container = "list" if origin is list else "table"
            inner_form = _form(arguments[-1])
            plural = {"text": "text", "number": "numbers"}.get(inner_form, f"({inner_form})")
            forms.append(f"{container} of {plural}")
        else:
            forms.append("table" if _is_table(choice) else _FORMS[choice.__name__])
    return ", ".join(forms)


def _example(annotation: Any) -> Any:
    choice = _choices(annotation)[0]
    origin, arguments = get_origin(choice), get_args(choice)
    if origin is Literal:
        return arguments[0]
    if origin is list:
        return [_example(arguments[0])]
    if origin is dict:
        return {"NAME": _example(arguments[1])}
    return {} if _is_table(choice) else _EXAMPLES[choice.__name__]


def keys_of(
    model: type[Keys], path: tuple[str, ...] = (), outer_rules: Sequence[tuple[str, Rule]] = ()
) -> Iterator[Key]:
    """A method's keys: first the required ones, then the optional ones, then each table followed by its own keys.

    `outer_rules` has the rules of the enclosing tables, each with the dotted path of a key that it is about.
    """
    model.model_rebuild()
    rules = list(outer_rules)
    for rule in model.all_rules():
        rules += [(".".join((*path, name)), rule) for name in rule.keys]

    def rank(name: str) -> tuple[bool, bool]:
        field = model.model_fields[name]
        return _is_table(_choices(field.annotation)[0]), not field.is_required()

    for name in sorted(model.model_fields, key=rank):
        field = model.model_fields[name]
        first_choice = _choices(field.annotation)[0]
        has_plain_default = not (field.is_required() or field.default_factory or _is_table(first_choice))
        default = field.default if has_plain_default else None
        example = _example(field.annotation) if default is None else default
        yield Key(
            path=(*path, name),
            form=_form(field.annotation),
            required=field.is_required(),
            default=default,
            example=_EXAMPLES_BY_KEY.get(name, example),
            purpose=" ".join((field.description or "").split()),
            rules=tuple(rule for dotted_path, rule in rules if dotted_path == ".".join((*path, name))),
            is_table=_is_table(first_choice),
        )
        if _is_table(first_choice):
            yield from keys_of(first_choice, (*path, name), rules)


def toml_value(value: Any) -> str:
    """Write a value as TOML on one line. Keys of a table whose value is None are left out."""
    if isinstance(value, dict):
        return "{" + ", ".join(_assignment(key, inner) for key, inner in value.items() if inner is not None) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False)


def _assignment(key: str, value: Any) -> str:
    needs_quotes = not re.fullmatch(r"[A-Za-z0-9_-]+", key)
    return f"{toml_value(key) if needs_quotes else key} = {toml_value(value)}"


def as_toml(keys: dict[str, Any]) -> str:
    """Write a job's keys as a job file, leaving out those that are None."""
    return "\n".join(_assignment(key, value) for key, value in keys.items() if value is not None)


def commented_job(method: str) -> str:
    """A job file with every key explained. The required ones are to be filled in, and the others commented out."""
    module = method_module(method)

    def comment(text: str) -> list[str]:
        return textwrap.wrap(" ".join(text.split()), _COMMENT_WIDTH, initial_indent="# ", subsequent_indent="# ")

    lines = [*comment(module.__doc__ or ""), "", f'name = "{method}"', f'method = "{method}"', ""]
    lines += ["# When `bis worker` brings it up to date, as a cron line.", '# schedule = "0 3 * * *"']
    lines += ["", "# Only so many of its latest versions keep their cells, and those that are needed.", "# keep = 3"]
    for key in keys_of(module.Parameters):
        choices = f" One of: {key.form}." if key.form.startswith('"') else ""
        entry = f"[{'.'.join(key.path)}]" if key.is_table else _assignment(key.path[-1], key.example)
        is_required = key.required and len(key.path) == 1
        lines += ["", *comment(key.description + choices), entry if is_required else f"# {entry}"]
    return "\n".join(lines)
