"""A method's keys as documentation: the commented job file, and the rows of the reference."""

import json
import re
import textwrap
import types
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from bis.methods import method_module
from bis.methods.base.parameters import Keys

_FORMS = {"str": "text", "int": "integer", "float": "number", "bool": "true, false"}
_EXAMPLES = {"str": "...", "int": 10, "float": 1.0, "bool": False}


@dataclass(frozen=True)
class Key:
    """One key of a job file. `path` has the names of the TOML tables that contain it, and then its own name."""

    path: tuple[str, ...]
    form: str
    required: bool
    default: Any
    example: Any
    description: str
    is_table: bool


def _choices(annotation: Any) -> list[Any]:
    """The types that an annotation allows, without None and without constraints."""
    if get_origin(annotation) is Annotated:
        return _choices(get_args(annotation)[0])
    if get_origin(annotation) in (Union, types.UnionType):
        return [choice for each in get_args(annotation) for choice in _choices(each)]
    return [] if annotation is type(None) else [annotation]


def _is_table(choice: Any) -> bool:
    return isinstance(choice, type) and issubclass(choice, Keys)


def _form(annotation: Any) -> str:
    words = []
    for choice in _choices(annotation):
        origin, inner = get_origin(choice), get_args(choice)
        if origin is Literal:
            words += [json.dumps(each) for each in inner]
        elif origin in (list, dict):
            items = f"({_form(inner[-1])})".replace("(text)", "text").replace("(number)", "numbers")
            words.append(f"{'list' if origin is list else 'table'} of {items}")
        else:
            words.append("table" if _is_table(choice) else _FORMS[choice.__name__])
    return ", ".join(words)


def _example(annotation: Any) -> Any:
    choice = _choices(annotation)[0]
    origin, inner = get_origin(choice), get_args(choice)
    if origin is Literal:
        return inner[0]
    if origin in (list, dict):
        return [_example(inner[0])] if origin is list else {"NAME": _example(inner[1])}
    return {} if _is_table(choice) else _EXAMPLES[choice.__name__]


def keys_of(model: type[Keys], path: tuple[str, ...] = (), outer: tuple[tuple[str, str], ...] = ()) -> Iterator[Key]:
    """A method's keys: first the required ones, then the optional ones, then each table followed by its own keys.

    `outer` has the rules of the enclosing tables, as pairs of a key's path and a sentence.
    """
    model.model_rebuild()
    rules = (*outer, *((".".join((*path, key)), rule.sentence) for rule in model.all_rules() for key in rule.keys))
    fields = sorted(
        model.model_fields.items(),
        key=lambda item: (_is_table(_choices(item[1].annotation)[0]), not item[1].is_required()),
    )
    for name, field in fields:
        inner = _choices(field.annotation)[0]
        default = None if field.is_required() or field.default_factory or _is_table(inner) else field.default
        example = _example(field.annotation) if default is None else default
        example = {"depth": [0, 30], "depths": "standard", "years": [2010, 2020]}.get(name, example)
        sentences = [sentence for key, sentence in rules if key == ".".join((*path, name))]
        form, description = _form(field.annotation), " ".join([*(field.description or "").split(), *sentences])
        yield Key((*path, name), form, field.is_required(), default, example, description, _is_table(inner))
        if _is_table(inner):
            yield from keys_of(inner, (*path, name), rules)


def toml_value(value: Any) -> str:
    """Write a value as TOML on one line. Keys of a table whose value is None are left out."""
    if isinstance(value, dict):
        return "{" + ", ".join(_assignment(key, each) for key, each in value.items() if each is not None) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False)


def _assignment(key: str, value: Any) -> str:
    return f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else toml_value(key)} = {toml_value(value)}"


def as_toml(keys: dict[str, Any]) -> str:
    """Write a job's keys as a job file, leaving out those that are None."""
    return "\n".join(_assignment(key, value) for key, value in keys.items() if value is not None)


def commented_job(method: str) -> str:
    """A job file with every key explained. The required ones are to be filled in, and the others commented out."""
    module = method_module(method)

    def comment(text: str) -> list[str]:
        return textwrap.wrap(" ".join(text.split()), 110, initial_indent="# ", subsequent_indent="# ")

    lines = [*comment(module.__doc__ or ""), "", f'name = "{method}"', f'method = "{method}"', ""]
    lines += ["# When `bis worker` brings it up to date, as a cron line.", '# schedule = "0 3 * * *"']
    lines += ["", "# Only so many of its latest versions keep their cells, and those that are needed.", "# keep = 3"]
    for key in keys_of(module.Parameters):
        choices = f" One of: {key.form}." if key.form.startswith('"') else ""
        entry = f"[{'.'.join(key.path)}]" if key.is_table else _assignment(key.path[-1], key.example)
        is_required = key.required and len(key.path) == 1
        lines += ["", *comment(key.description + choices), entry if is_required else f"# {entry}"]
    return "\n".join(lines)
