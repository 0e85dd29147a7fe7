"""The sections of a campaign's settings, each of which can be checked alone."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from lenssim.arrays import Precision
from lenssim.files.sources import (
    BeamSource,
    DepthSource,
    Flag,
    ForegroundSource,
    HolesSource,
    MaskSource,
    NoiseSource,
    ProfileSource,
    Real,
    Section,
    SpectraSource,
    TransferSource,
    Whole,
)
from lenssim.theory.instrument import PRESETS
from lenssim.theory.spectra import BUILT_IN, Kind
from lenssim.theory.weights import MAX_LMAX, TEFilter, chosen_estimators

MAX_REALIZATIONS = 10_000_000
EXPERIMENT_FILES = (
    "noise_tt",
    "noise_ee",
    "noise_bb",
    "beam",
    "mask",
    "depth",
    "foreground",
    "beam_p",
    "mask_p",
    "holes",
    "transfer",
)

Multipole = Annotated[Whole, Field(ge=2, le=2 * MAX_LMAX)]
Depth = Annotated[Real, Field(ge=0, le=1e6)]


class SpectraSettings(Section):
    unlensed: SpectraSource = SpectraSource(file="okamoto-hu")
    lensed: SpectraSource | None = None
    gradient: SpectraSource | None = None

    def source(self, kind: Kind) -> SpectraSource | None:
        """The one given; or else a built-in, or CAMB's results, brings the kinds that follow its own."""
        given: SpectraSource | None = getattr(self, kind)
        origin = self.lensed or self.unlensed
        if given is None and (origin.file in BUILT_IN or hasattr(origin.data, "get_unlensed_total_cls")):
            return origin.model_copy(update={"kind": None})
        return given


def _default_noise_p(given: dict[str, Any]) -> float:
    preset = PRESETS[given["preset"]]
    return preset.noise_p if given["noise_t"] == preset.noise_t else float(2**0.5 * given["noise_t"])


class Sources(Section):
    """Equal point sources, `density` to a square degree, with the white power of noise of `depth` µK·arcmin."""

    depth: Annotated[Real, Field(gt=0, le=1e6)]
    density: Annotated[Real, Field(gt=0, le=1e6)] = 10.0
    bias: Annotated[Real, Field(ge=0)] = 2.0  # the density's contrast over the convergence


class FourierCut(Section):
    """Removes |m| < `m` and |k_y| < `ky`. `kx` gives the first as pixell does, for the CAR map of the mask."""

    m: Annotated[Whole, Field(ge=1, le=MAX_LMAX)] | None = None
    kx: Annotated[Real, Field(gt=0, le=MAX_LMAX)] | None = None
    ky: Annotated[Whole, Field(ge=1, le=MAX_LMAX)] | None = None

    @model_validator(mode="after")
    def _cuts_once(self) -> "FourierCut":
        if (self.m and self.kx) or not (self.m or self.kx or self.ky):
            raise ValueError("give m or kx, but not both, or ky; such as { m = 77, ky = 50 }")
        return self


class Experiment(Section):
    preset: Literal["okamoto-hu", "planck", "simons-observatory", "cmb-s4"] = "okamoto-hu"
    noise_t: Depth = Field(default_factory=lambda given: PRESETS[given["preset"]].noise_t)
    noise_p: Depth = Field(default_factory=_default_noise_p)
    beam_fwhm: Annotated[Real, Field(ge=0, le=10800)] = Field(
        default_factory=lambda given: PRESETS[given["preset"]].beam_fwhm
    )
    noise_tt: NoiseSource | None = None
    noise_ee: NoiseSource | None = None
    noise_bb: NoiseSource | None = None
    beam: BeamSource | None = None
    mask: MaskSource | None = None
    depth: DepthSource | None = None
    foreground: ForegroundSource | None = None
    sources: Sources | None = None
    splits: Whole | None = None
    beam_p: BeamSource | None = None
    beam_fwhm_p: Annotated[Real, Field(ge=0, le=10800)] | None = None
    mask_p: MaskSource | None = None
    holes: HolesSource | None = None
    fourier_cut: FourierCut | None = None
    transfer: TransferSource | None = None


class Sky(Section):
    lensing: Literal["first-order", "exact"] = "first-order"
    lmax: Multipole | None = None
    lmax_phi: Multipole | None = None
    potential: Literal["random", "fixed"] = "random"
    paired: Flag = Field(default_factory=lambda given: given["potential"] == "fixed")


def as_list(value: Any) -> Any:
    """A list may be given as one item, or as words between commas."""
    if isinstance(value, str) and not os.path.splitext(value)[1]:  # noqa: PTH122
        return value.strip("[]").replace(",", " ").split()
    return [value] if isinstance(value, str | os.PathLike | Mapping) else value


def _contaminants(given: Any) -> tuple[str | ProfileSource, ...] | None:
    items = as_list(given) or []
    if not isinstance(items, list | tuple):
        raise ValueError('give a list, such as ["source", "mask"]')
    names = [x for x in items if isinstance(x, str) and not os.path.splitext(x)[1]]  # noqa: PTH122
    if unknown := set(names) - {"source", "mask"}:
        raise ValueError(f'{min(unknown)!r} is unknown. Use "source", "mask", or a table such as "profile.txt"')
    sources = [ProfileSource.model_validate(x) for x in items if x not in names]
    named = [name for name in ("source", "mask") if name in names]
    if len(sources) + named.count("source") > 1:
        raise ValueError('it names more than one kind of source. Give "source" or one table of a profile')
    return (*sources, *named) or None


class Reconstruction(Section):
    lmin: Whole = 2
    lmax: Whole = 512
    lmin_t: Whole | None = None
    lmax_t: Whole | None = None
    lmin_p: Whole | None = None
    lmax_p: Whole | None = None
    lmax_phi: Whole | None = None
    response: Kind | None = None
    filter: Literal["diagonal", "optimal"] = "diagonal"
    te: TEFilter = "separable"
    bb: Flag = False
    curl: Flag = False
    reference: Flag | None = None
    precision: Precision = "single"
    transform: Literal["auto", "ducc0", "batched"] = "auto"
    estimators: Annotated[tuple[str, ...], BeforeValidator(lambda x: chosen_estimators(as_list(x)))] | None = None
    harden: Annotated[tuple[str | ProfileSource, ...] | None, BeforeValidator(_contaminants)] = None

    @property
    def profile(self) -> ProfileSource | None:
        return next((x for x in self.harden or () if isinstance(x, ProfileSource)), None)


class Biases(Section):
    mean_field: Annotated[Whole, Field(ge=0, le=MAX_REALIZATIONS, multiple_of=2)] | None = None
    pairs: Flag | None = None


class Output(Section):
    alms: Flag = False
    block_size: Annotated[Whole, Field(ge=1, le=1024)] | None = None
