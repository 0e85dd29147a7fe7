"""Fill the manual's tables of settings, commands and stored variables from their declarations.

    python tools/generate_docs.py

A table stands between `<!-- generated: NAME -->` and `<!-- end -->`, so the pages stay readable as Markdown.
"""

import ast
import inspect
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import typer
from pydantic import BaseModel

import lenssim
from lenssim.add_ons.delensing.measurements import TEMPLATE_MEASUREMENTS
from lenssim.add_ons.delensing.variables import TemplateTheory
from lenssim.add_ons.tracers.measurements import tracer_measurements
from lenssim.add_ons.tracers.variables import TRACER_INPUTS, tracer_variable
from lenssim.campaign.settings import NAMED_SECTIONS
from lenssim.campaign.variables import Fixed
from lenssim.cli.app import app
from lenssim.simulation.measurements import MEASUREMENTS

DOCS = Path(__file__).parents[1] / "docs"
GENERATED = re.compile(r"(<!-- generated: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def filled(page: str) -> str:
    """The text of a page, with its generated parts up to date."""
    return GENERATED.sub(lambda match: f"{match[1]}\n{generated(match[2])}\n{match[3]}", page)


def generated(name: str) -> str:
    if name == "commands":
        return "\n".join(commands())
    if name == "measured":
        rows = (
            [f"`{key}`", ", ".join(x.dimensions), x.long_name]
            for key, x in (MEASUREMENTS | TEMPLATE_MEASUREMENTS).items()
        )
        return table(["variable", "dimensions after realization", "holds"], rows)
    if name == "tracer-variables":
        measured = (
            [f"`{k}`", ", ".join(["realization", *x.dimensions]), x.long_name]
            for k, x in tracer_measurements("NAME").items()
        )
        fixed = (
            [f"`{tracer_variable(k, 'NAME')}`", ", ".join(x.dimensions).format(name="NAME"), x.long_name]
            for k, x in TRACER_INPUTS.items()
        )
        return table(["variable", "dimensions", "holds"], [*measured, *fixed])
    if name == "fixed":
        declared = {key: x for key, x in (Fixed.declared() | TemplateTheory.declared()).items() if x.long_name}
        return table(
            ["variable", "dimensions", "holds"],
            ([f"`{k}`", ", ".join(x.dimensions), x.long_name] for k, x in declared.items()),
        )
    return table(["key", "default", "meaning"], settings(section(name)))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |\n" for line in lines)


def section(name: str) -> type[BaseModel]:
    if name == "campaign":
        return lenssim.Campaign
    if name in NAMED_SECTIONS:
        return NAMED_SECTIONS[name]
    annotation = lenssim.Campaign.model_fields[name].annotation
    return (get_args(annotation) or [annotation])[0]


def settings(model: type[BaseModel]) -> Iterator[list[str]]:
    """A row for each field that has a string below its declaration."""
    body = ast.parse(inspect.getsource(model)).body[0].body
    for declaration, below in pairwise(body):
        if isinstance(declaration, ast.AnnAssign) and isinstance(below, ast.Expr):
            field, meaning = model.model_fields[declaration.target.id], " ".join(below.value.value.split())
            if options := choices(field.annotation):
                meaning += f" One of {', '.join(f'`{json.dumps(x)}`' for x in options)}."
            yield [f"`{declaration.target.id}`", default(field), meaning]


def choices(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return sorted(get_args(annotation))  # typing takes any order as equal, and keeps the first that it met
    return [choice for part in get_args(annotation) for choice in choices(part)]


def default(field: Any) -> str:
    value = getattr(field.default, "file", field.default)
    if field.is_required():
        return "required"
    return f"`{json.dumps(value)}`" if isinstance(value, bool | int | float | str) else ""


def commands() -> Iterator[str]:
    for name, command in typer.main.get_command(app).commands.items():
        declared = get_type_hints(command.callback)
        rows = []
        for option in command.params:
            value = option.metavar or "|".join(choices(declared[option.name])) or option.name.upper()
            if option.param_type_name == "option":
                value = option.opts[0] if option.is_flag else f"{option.opts[0]} {value}"
            given = f"`{option.default}`" if option.default else ""
            rows.append([f"`{value}`", "required" if option.required else given, option.help or ""])
        yield f"## `lenssim {name}`\n\n{command.help}\n\n{table(['argument', 'default', 'meaning'], rows)}"


if __name__ == "__main__":
    for path in DOCS.glob("*.md"):
        if (text := filled(path.read_text())) != path.read_text():
            path.write_text(text)
