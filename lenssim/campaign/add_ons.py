"""How the core finds its add-ons, each of which is a folder of `lenssim/add_ons`, named after its settings' section.

A layer of the core declares a class of `Hooks`. An add-on that has a part in that layer has a module for it, in which
`HOOKS` is an instance of a subclass. Those modules are imported by name, since they import the core themselves, and
only when they are needed, since some are slow to import.
"""

from collections.abc import Iterable
from importlib import import_module
from importlib.util import find_spec
from typing import ClassVar, TypeVar


class Hooks:
    """What one layer of the core asks of an add-on. `module` is the file that answers, in the add-on's folder."""

    module: ClassVar[str]


OfLayer = TypeVar("OfLayer", bound=Hooks)


def hooks_of(kind: type[OfLayer], add_ons: Iterable[str]) -> list[OfLayer]:
    """The hooks of one kind, in order, of those of these add-ons that have any."""
    modules = [f"lenssim.add_ons.{add_on}.{kind.module}" for add_on in add_ons]
    return [import_module(module).HOOKS for module in modules if find_spec(module)]
