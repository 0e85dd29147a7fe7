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
Latitude = Annotated[Real, Field(ge=-90, le=90)]


class SpectraSettings(Section):
    unlensed: SpectraSource = SpectraSource(file="okamoto-hu")
    """The CMB and potential spectra from which skies are drawn: "okamoto-hu", "planck-2018" or a table."""
    lensed: SpectraSource | None = None
    """The filters' spectra for forecasts, real maps and exactly lensed skies. Default: the built-in's."""
    gradient: SpectraSource | None = None
    """The response's spectra for the same. Default: the built-in's, or else the lensed ones."""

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
    """Removes |m| < `m` and |k_y| < `ky`. `kx` gives the first as pixell does, for the CAR map of the mask.

    k_y is cut on a map whose rows span `latitudes`, in degrees. Default: those of a CAR mask, or else pole to pole.
    """

    m: Annotated[Whole, Field(ge=1, le=MAX_LMAX)] | None = None
    kx: Annotated[Real, Field(gt=0, le=MAX_LMAX)] | None = None
    ky: Annotated[Whole, Field(ge=1, le=MAX_LMAX)] | None = None
    latitudes: tuple[Latitude, Latitude] | None = None

    @model_validator(mode="after")
    def _cuts_once(self) -> "FourierCut":
        if (self.m and self.kx) or not (self.m or self.kx or self.ky):
            raise ValueError("give at least one of m, kx and ky, as in { m = 77, ky = 50 }, and never both m and kx")
        if self.latitudes and not (self.ky and self.latitudes[0] < self.latitudes[1]):
            raise ValueError("latitudes go with ky, from south to north, as in { ky = 50, latitudes = [-60, 20] }")
        return self


class Experiment(Section):
    preset: Literal["okamoto-hu", "planck", "simons-observatory", "cmb-s4"] = "okamoto-hu"
    """Sets the defaults of the next three."""
    noise_t: Depth = Field(default_factory=lambda given: PRESETS[given["preset"]].noise_t)
    """White noise in temperature, in µK·arcmin. Default: the preset's."""
    noise_p: Depth = Field(default_factory=_default_noise_p)
    """The same in Q and U. Default: the preset's, or √2 times a `noise_t` of your own."""
    beam_fwhm: Annotated[Real, Field(ge=0, le=10800)] = Field(
        default_factory=lambda given: PRESETS[given["preset"]].beam_fwhm
    )
    """The width of a Gaussian beam, in arcmin. Default: the preset's."""
    noise_tt: NoiseSource | None = None
    """A table of N_l, in place of the white noise in T."""
    noise_ee: NoiseSource | None = None
    """The same for E."""
    noise_bb: NoiseSource | None = None
    """The same for B."""
    beam: BeamSource | None = None
    """A table of b_l, in place of the Gaussian beam."""
    mask: MaskSource | None = None
    """The part of the sky that is kept: a map, a cut in latitude, or both."""
    depth: DepthSource | None = None
    """A map of the noise level or of hits, for uneven noise."""
    foreground: ForegroundSource | None = None
    """A table of extra Gaussian power."""
    sources: Sources | None = None
    """Point sources that follow the lenses, such as `{ depth = 5, density = 10, bias = 2 }`."""
    splits: Whole | None = None
    """Divide the noise into 4 to 16 splits, for the cross-only power."""
    beam_p: BeamSource | None = None
    """A table of b_l for Q and U. Default: the beam of T."""
    beam_fwhm_p: Annotated[Real, Field(ge=0, le=10800)] | None = None
    """The width of a Gaussian beam for Q and U, in arcmin. Default: the beam of T."""
    mask_p: MaskSource | None = None
    """The mask of Q and U. Default: `mask`."""
    holes: HolesSource | None = None
    """A map that is 0 in the holes to fill, and 1 elsewhere."""
    fourier_cut: FourierCut | None = None
    """The Fourier modes to remove, such as `{ m = 77, ky = 50 }`."""
    transfer: TransferSource | None = None
    """A file of one factor for each coefficient, which is not undone."""


class Sky(Section):
    lensing: Literal["first-order", "exact"] = "first-order"
    """How skies are lensed. With `[simulations]` the default is "exact"."""
    lmax: Multipole | None = None
    """The band limit of the unlensed sky. Default: the reconstruction's plus 500, and at most twice it."""
    lmax_phi: Multipole | None = None
    """The band limit of the potential. Default: `lmax`, or the highest L if that is more."""
    potential: Literal["random", "fixed"] = "random"
    """Whether each realization has a potential of its own, or one lenses them all."""
    paired: Flag = Field(default_factory=lambda given: given["potential"] == "fixed")
    """Also reconstruct each sky lensed by −φ. Default: true at a fixed potential alone."""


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
    """The lowest CMB multipole used."""
    lmax: Whole = 512
    """The highest, up to 10,000."""
    lmin_t: Whole | None = None
    """`lmin` for temperature alone."""
    lmax_t: Whole | None = None
    """`lmax` for temperature alone."""
    lmin_p: Whole | None = None
    """`lmin` for polarization alone."""
    lmax_p: Whole | None = None
    """`lmax` for polarization alone."""
    lmin_b: Whole | None = None
    """`lmin` for B alone, which keeps the modes that a template cleans out of its estimator. Default: `lmin_p`."""
    lmax_phi: Whole | None = None
    """The highest L, at most twice `lmax`. Default: `lmax`."""
    response: Kind | None = None
    """The spectra in the estimators' weights. Default: "unlensed" at first order, and otherwise "gradient"."""
    filter: Literal["diagonal", "optimal"] = "diagonal"
    """Weight the sky in l alone, or by the inverse covariance of a cut sky with uneven noise."""
    te: TEFilter = "separable"
    """The filter of TE. The optimal one is the paper's general filter, and needs several times as many transforms."""
    bb: Flag = False
    """Add the BB estimator, which needs unlensed B modes and stays out of MV."""
    curl: Flag = False
    """Add estimates of the curl, as a null test."""
    reference: Flag | None = None
    """Also run our estimator on each sky, to judge yours against. Default: true for a function, and for estimates that
    come with skies."""
    precision: Precision = "single"
    """That of skies and estimates. Theory and sums over m are always in double precision."""
    transform: Literal["auto", "ducc0", "batched"] = "auto"
    """The code of the transforms. "auto" is batched in single precision from lmax 200."""
    estimators: Annotated[tuple[str, ...], BeforeValidator(lambda x: chosen_estimators(as_list(x)))] | None = None
    """A list of any of TT, TE, EE, TB, EB, MV, GMV and POL. Default: the first six."""
    harden: Annotated[tuple[str | ProfileSource, ...] | None, BeforeValidator(_contaminants)] = None
    """The fields that the estimators must not respond to: "source" or the table of a profile, and "mask"."""

    @property
    def profile(self) -> ProfileSource | None:
        return next((x for x in self.harden or () if isinstance(x, ProfileSource)), None)


class Biases(Section):
    mean_field: Annotated[Whole, Field(ge=0, le=MAX_REALIZATIONS, multiple_of=2)] | None = None
    """How many further skies measure the mean field; an even number. Default: 64 with a mask, a depth map, holes or a
    cut, and otherwise 0."""
    pairs: Flag | None = None
    """Measure N0 and N1 on partner skies. Default: true with those or with exact lensing, unless the potential is
    fixed."""
    share: Annotated[Real, Field(ge=0.001, le=1)] | None = None
    """The share of the realizations that get partner and control skies, which take most of the time. Default: 1."""


class Output(Section):
    alms: Flag = False
    """Also store each realization's φ and its estimates."""
    block_size: Annotated[Whole, Field(ge=1, le=1024)] | None = None
    """The realizations in one task and one chunk. Fewer need less memory, and are slower. Default: 8, or fewer with
    paired skies, the curl or lmax above 2048."""
    diagnostics: Flag | None = None
    """Also store the skies' EB and TB, and how a pipeline's maps differ from ours, for the verdict. Default: true,
    except in a store that was begun without them."""
