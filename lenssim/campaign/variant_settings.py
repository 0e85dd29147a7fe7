"""What a variant may be called, and which settings it may change."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lenssim.errors import InputError
from lenssim.files.parsing import Model, overridden, parsed

BASELINE = "baseline"
MOST_SECTIONS = 64  # of one kind, such as variants

# A section's name is a folder, or ends the names of arrays, which are folders too.
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,39}")
# A variant's name is also a label among a measurement's tests.
_TAKEN = (BASELINE, "curl")


def named_sections(given: Any, kind: str) -> Iterator[tuple[str, Any]]:
    """The name and the settings of each section of a kind, such as [variants.NAME]. A name must be fit for a folder."""
    if not isinstance(given, Mapping):
        raise InputError(f"{kind}s = {given!r} cannot be used. Give a section [{kind}s.NAME] for each.")
    if len(given) > MOST_SECTIONS:
        raise InputError(
            f"The campaign has {len(given)} {kind}s, and may have {MOST_SECTIONS}: each adds to the set-up, the memory "
            "and the files of every run. Divide them among campaigns with the same seed, which have the same skies."
        )
    for name, settings in given.items():
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise InputError(
                f"{name!r} cannot name a {kind}. Use up to 40 letters, digits, - and _, from a letter or a digit on."
            )
        yield name, settings


def parsed_sections(section: type[Model], kind: str, given: Any) -> dict[str, Model] | None:
    """The settings of each section of a kind, such as [channels.NAME], in the order of the names."""
    sections = {}
    for name, settings in named_sections({} if given is None else given, kind):
        if not isinstance(settings, Mapping | section):
            raise InputError(f"{kind}s.{name} = {settings!r} cannot be used. Give a section [{kind}s.{name}].")
        try:
            sections[name] = settings if isinstance(settings, section) else parsed(section, dict(settings))
        except InputError as error:
            raise InputError(f"In {kind}s.{name}, {error}") from None
    return dict(sorted(sections.items())) or None


def nested_variants(given: Any) -> dict[str, dict[str, Any]] | None:
    """Each variant's settings as sections, whether or not they came with dotted keys. Bad names are refused."""
    if given is None:
        return None
    for name, settings in named_sections(given, "variant"):
        if name.lower() in _TAKEN:
            raise InputError(f"{name!r} cannot name a variant, since a measurement uses that word. Choose another.")
        if alike := [other for other in given if other != name and str(other).lower() == name.lower()]:
            raise InputError(f"The variants {name} and {alike[0]} would share a folder on some disks. Rename one.")
        if not (isinstance(settings, Mapping) and settings and all(isinstance(key, str) for key in settings)):
            raise InputError(
                f"variants.{name} = {settings!r} changes no setting. Give some, such as reconstruction.lmax = 400."
            )
    return {name: overridden({}, settings) for name, settings in given.items()} or None


def changes_of(settings: Mapping[str, Any], may_be_empty: Collection[str]) -> dict[str, Any]:
    """A variant's settings by section.key, each of which replaces the baseline's whole value.

    In [experiment], where no setting is a flag, false takes the baseline's mask, depth map or the like away.
    A section that `may_be_empty` then asks for its defaults.
    """
    changes = {}
    for section, values in settings.items():
        if section == "variants":
            raise InputError("a variant cannot have variants. Give each a section [variants.NAME] of its own.")
        if not isinstance(values, Mapping) or (section in may_be_empty and not values):
            changes[section] = values
            continue
        for key, value in values.items():
            changes[f"{section}.{key}"] = None if section == "experiment" and value is False else value
    return changes


@contextmanager
def naming(analysis: str) -> Iterator[None]:
    """Within this, an InputError says which variant it is about."""
    try:
        yield
    except InputError as error:
        if analysis == BASELINE:
            raise
        raise type(error)(f"In variants.{analysis}, {error}") from None
