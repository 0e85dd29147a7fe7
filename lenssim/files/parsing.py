"""Settings from TOML files and KEY=VALUE words, with one clear message for a bad one."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from lenssim.errors import InputError
from lenssim.files.text import read_text

Model = TypeVar("Model", bound=BaseModel)

MAX_KEY_PARTS = 32
# So many dots, each followed by a bare or quoted name. The time and memory that tomllib takes grow as their square.
_LONG_KEY = re.compile(rf"""(\.[ \t]*+([\w-]++|"(\\.|[^"\n])*+"|'[^'\n]*+')[ \t]*+){{{MAX_KEY_PARTS}}}""")
_TOO_LONG = f"has a dotted key of more than {MAX_KEY_PARTS} parts, the limit. Give a key such as reconstruction.lmax."


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty. Write the settings into it, or leave the file out to use the defaults.")
    if _LONG_KEY.search(text):
        raise InputError(f"{path} {_TOO_LONG}")
    try:
        return tomllib.loads(text)
    except (RecursionError, ValueError) as error:
        hint = "Write key = value, with text in straight double quotes and decimals with a point."
        if "\\" in text and ("escape" in str(error).lower() or "hex" in str(error).lower()):
            hint = "Write paths with forward slashes, or put them in single quotes."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None


def parse_assignments(assignments: Sequence[str]) -> dict[str, Any]:
    """The settings in KEY=VALUE words. A value is read as TOML if it can be, and as text otherwise."""
    settings = {}
    for assignment in assignments:
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not (equals and key and text):
            raise InputError(f"--set {assignment!r} is not KEY=VALUE. Write it like --set reconstruction.lmax=256.")
        if _LONG_KEY.search(text):
            raise InputError(f"--set {key[:40]} {_TOO_LONG}")
        try:
            (settings[key],) = tomllib.loads(f"value = {text}").values()
        except (RecursionError, ValueError):
            settings[key] = {"True": True, "False": False}.get(text, text)
    return settings


def overridden(settings: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Nested settings with dotted keys replaced. A bare path gains options: `a = "x"` and `a.units` keep the file."""
    result = dict(settings)
    for key, value in overrides.items():
        if key.count(".") >= MAX_KEY_PARTS:
            raise InputError(f"The setting {key[:40]}… {_TOO_LONG}")
        head, _, rest = key.partition(".")
        if rest:
            inner = result.get(head) or {}
            value = overridden(inner if isinstance(inner, Mapping) else {"file": inner}, {rest: value})
        result[head] = value
    return result


def flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys, without those that are not set."""
    result = {}
    for key, value in settings.items():
        if isinstance(value, Mapping):
            result.update(flattened(value, f"{prefix}{key}."))
        elif value is not None:
            result[prefix + key] = value
    return result


def parsed(model: type[Model], settings: Mapping[str, Any]) -> Model:
    try:
        return model.model_validate(settings)
    except ValidationError as error:
        raise explained(model, error) from None


def explained(model: type[BaseModel], error: ValidationError) -> InputError:
    """A refusal that tells of the first problem, with unknown keys ahead of the rest: they often cause it."""
    problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return cause
    path, owner = [], model
    for part in problem["loc"]:
        if part not in owner.model_fields and problem["type"] != "extra_forbidden":
            break
        path.append(str(part))
        if len(path) < len(problem["loc"]):
            owner = _section(owner, str(part)) or owner
    key = ".".join(path)
    if problem["type"] == "extra_forbidden":
        names = [name for name, field in owner.model_fields.items() if not field.exclude]
        elsewhere = [other for other in _keys(model) if other.split(".")[-1] == path[-1].lower()]
        prefix = key.removesuffix(path[-1])
        close = [prefix + name for name in get_close_matches(path[-1].lower(), names, 1)]
        guesses = elsewhere[::-1] or close
        guess = f" Did you mean {' or '.join(guesses[:2])}?" if guesses else ""
        return InputError(f"{key} is not a setting.{guess} The valid names there are: {', '.join(names)}.")
    if problem["type"] == "missing":
        return InputError(f"{key} is missing. Add it.")
    reason = str(cause) if cause else problem["msg"].replace("Input should be", "it should be")
    if problem["type"] == "model_type":
        reason = "it should be a section of settings, or a file's name in quotes"
    return InputError(f"{key} = {repr(problem['input'])[:200]} cannot be used: {reason}.")


def _section(model: type[BaseModel], name: str) -> type[BaseModel] | None:
    annotation = model.model_fields[name].annotation if name in model.model_fields else None
    options = (annotation, *get_args(annotation))
    return next((x for x in options if isinstance(x, type) and issubclass(x, BaseModel)), None)


def _keys(model: type[BaseModel]) -> list[str]:
    """Top-level keys, and those of each section."""
    sections = {name: _section(model, name) for name in model.model_fields}
    return [
        *sections,
        *(f"{name}.{key}" for name, section in sections.items() if section for key in section.model_fields),
    ]
