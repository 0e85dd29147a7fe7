"""What each setting acts on. It says so once, where it is declared, and every list of settings follows from that."""

import re
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any, get_args, get_origin

from pydantic import BaseModel

from lenssim.files.sources import Section
from lenssim.sky.steps import Step


class Stage(IntEnum):
    """The stages that a realization goes through, in order. A stage's results depend on no setting of a later one."""

    SKY = 0
    SURVEY = 1
    FILTER = 2
    ESTIMATOR = 3
    MEASUREMENT = 4
    OUTPUT = 5


@dataclass(frozen=True)
class Effect:
    """A setting's stage, which it states as `Annotated[type, Effect(...)]`.

    step: the step of the survey that it sets.
    suspects: what may be wrong with a map if a variant that changes the setting fails its null test.
    options: those of a file's options that act on its numbers after they are read and digested.
    identifies: whether it tells stores apart. It does not if it only gives defaults, or is compared in another form.
    is_multipole: whether the dry run scales it down with lmax.
    exported: whether it holds for the files that `lenssim export` writes, which have one whole sky each.
    for_all_analyses: whether variants must leave it alone, as they must any setting of the sky.
    only_rounds: whether it changes results by rounding alone.
    """

    stage: Stage
    step: type[Step] | None = None
    suspects: str = ""
    options: tuple[str, ...] = ()
    identifies: bool = True
    is_multipole: bool = False
    exported: bool = True
    for_all_analyses: bool = False
    only_rounds: bool = False


SKY, SURVEY, FILTER, ESTIMATOR, MEASUREMENT, OUTPUT = map(Effect, Stage)


class Settings(Section):
    """A section of which every field is such a section too, or states its `Effect`."""

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        declared(cls)


@cache
def declared(section: type[BaseModel]) -> dict[str, Effect]:
    """The effect of each of a section's settings by dotted key, in order. A * stands for the name of a section."""
    effects = {}
    for name, field in section.model_fields.items():
        if effect := next((each for each in field.metadata if isinstance(each, Effect)), None):
            effects[name] = effect
            continue
        options = (field.annotation, *get_args(field.annotation))
        named = [get_args(option)[1] for option in options if get_origin(option) is dict]
        inner = next((x for x in named or options if isinstance(x, type) and issubclass(x, Settings)), None)
        if inner is None:
            raise TypeError(f"{section.__name__}.{name} states no stage. Declare it as Annotated[..., Effect(...)].")
        prefix = f"{name}.*" if named else name
        effects |= {f"{prefix}.{key}": effect for key, effect in declared(inner).items()}
    return effects


@cache
def effects_under(section: type[BaseModel], key: str) -> tuple[Effect, ...]:
    """The effect of the setting that a dotted key names or is an option of, or those of all settings in its section."""
    parts = re.sub(r"\[[\w-]+\]", "", key).split(".")
    return tuple(
        effect
        for setting, effect in declared(section).items()
        if all(word in (part, "*") for word, part in zip(setting.split("."), parts, strict=False))
    )
