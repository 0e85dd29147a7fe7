"""A user's file, with whatever its content cannot say. Each may be given as a bare path."""

import os
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, Strict, field_validator, model_validator

from lenssim.files.output import check_name
from lenssim.theory.quantities import Quantity
from lenssim.theory.spectra import BUILT_IN, Kind, Spectra

Scaling = Literal["Dl", "Cl"]
Units = Literal["uK", "mK", "K", "dimensionless"]
MapUnits = Literal["K", "mK", "uK", "dimensionless"]
Convention = Literal["cosmo", "iau"]
Potential = Literal["phi", "deflection", "convergence", "camb", "class", "scalCls"]

_FROM_NUMPY = BeforeValidator(lambda value: value.item() if isinstance(value, np.generic) else value)
Whole = Annotated[int, Strict(), _FROM_NUMPY]
Real = Annotated[float, Strict(), Field(allow_inf_nan=False), _FROM_NUMPY]
Flag = Annotated[bool, Strict(), _FROM_NUMPY]

IN_PYTHON = "(given in Python)"


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Source(Section):
    @model_validator(mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        value = {"file": value} if isinstance(value, str | os.PathLike) else value
        if isinstance(value, dict) and isinstance(value.get("file"), os.PathLike):
            return {**value, "file": os.fspath(value["file"])}
        return value

    @field_validator("file", mode="before", check_fields=False)
    @classmethod
    def _is_text(cls, file: Any) -> Any:
        if isinstance(file, str) and file not in (*BUILT_IN, IN_PYTHON):
            check_name(file)
        return file


class _SpectraTable(Source):
    file: str
    columns: tuple[str, ...] | None = None
    scaling: Scaling | None = None
    units: Units | None = None


class SpectraSource(_SpectraTable):
    potential: Potential | None = None
    kind: Kind | None = None
    data: Any = Field(default=None, exclude=True, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _from_object(cls, value: Any) -> Any:
        if isinstance(value, Spectra | np.ndarray) or hasattr(value, "get_unlensed_total_cls"):
            return {"file": IN_PYTHON, "data": value}
        if isinstance(value, dict) and isinstance(value.get("columns"), str):
            return {**value, "columns": value["columns"].replace(",", " ").split()}
        return value


class _ColumnSource(Source):
    """A file of which one column is read. `column` is its name, or its number from 1."""

    file: str
    column: Whole | str | None = None


class ScaledSource(_ColumnSource):
    scaling: Scaling | None = None


class NoiseSource(ScaledSource):
    units: Units | None = None


class ForegroundSource(_SpectraTable):
    """Extra power in any of TT, EE, BB and TE."""


class BeamSource(_ColumnSource):
    squared: Flag = False


class ProfileSource(_ColumnSource):
    """The harmonic profile u_l of the sources that an estimator is hardened against."""


class MaskSource(Source):
    file: str | None = None
    column: Whole | str | None = None
    latitude: Annotated[Real, Field(ge=0, lt=85)] | None = None
    apodization: Annotated[Real, Field(ge=0, le=45)] = Field(
        default_factory=lambda given: 0.0 if given["latitude"] is None else 5.0
    )

    @model_validator(mode="after")
    def _has_a_shape(self) -> "MaskSource":
        if self.file is None and self.latitude is None:
            raise ValueError("give a file, or a latitude in degrees below which the sky is cut")
        return self


class HolesSource(_ColumnSource):
    """A map that is 0 in the holes to fill."""


class TransferSource(Source):
    file: str


class DepthSource(_ColumnSource):
    kind: Literal["noise", "hits"] | None = None
    units: str | None = None


class LensingSource(Source):
    file: str
    hdu: Whole | str | None = None
    column: Whole | str | None = None
    quantity: Quantity | None = None
