"""Whatever has been released keeps working. `python tests/test_released.py >> tests/released.txt` adds what is new."""

import dataclasses
import inspect
from pathlib import Path
from typing import Literal, get_args, get_origin

import typer
from pydantic import BaseModel

import lenssim
from lenssim.cli.app import app
from lenssim.execution.clusters.profile import Profile
from lenssim.validation.checks import Check

RELEASED = set(Path(__file__).with_name("released.txt").read_text().splitlines())


def arguments(name, function):
    for place, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name != "self":
            yield f"{name}({argument.name})"
            if argument.kind == argument.POSITIONAL_OR_KEYWORD:
                yield f"{name}({argument.name}) in place {place}"
            if argument.default is not argument.empty:
                yield f"{name}({argument.name}) is optional"


def python_names():
    for name, value in {**{name: getattr(lenssim, name) for name in lenssim.__all__}, "Check": Check}.items():
        yield name
        if inspect.isfunction(value):
            yield from arguments(name, value)
        elif inspect.isclass(value):
            yield from (
                f"{name}.{x.name}" for x in (dataclasses.fields(value) if dataclasses.is_dataclass(value) else ())
            )
            for member, definition in vars(value).items():
                if not member.startswith(("_", "model_")) or member in ("__init__", "__call__", "__add__"):
                    yield f"{name}.{member}"
                    if inspect.isfunction(definition) or isinstance(definition, classmethod):
                        yield from arguments(f"{name}.{member}", getattr(value, member))


def flags():
    for name, command in {"": (top := typer.main.get_command(app)), **top.commands}.items():
        for parameter in command.params:
            yield from (f"lenssim {name} {flag}" for flag in parameter.opts)


def settings(annotation, key):
    yield key
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield from () if field.exclude else settings(field.annotation, f"{key}.{name}")
    for part in get_args(annotation):
        yield from [f"{key} = {part}"] if get_origin(annotation) is Literal else settings(part, key)


def surface():
    return {*python_names(), *flags(), *settings(lenssim.Campaign, "campaign"), *settings(Profile, "profile")}


def test_nothing_that_was_released_has_gone():
    assert not RELEASED - surface()


if __name__ == "__main__":
    print(*sorted(surface() - RELEASED), sep="\n")
