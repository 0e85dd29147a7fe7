"""The sections of a campaign's settings, each of which can be checked alone."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from lenssim.arrays import Precision
from lenssim.campaign.effects import (
    ESTIMATOR,
    FILTER,
    MEASUREMENT,
    OUTPUT,
    SKY,
    SURVEY,
    Effect,
    Settings,
    Stage,
    declared,
)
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
from lenssim.sky.steps import FourierModes, Holes, Mask, Step, Transfer
from lenssim.theory.instrument import PRESETS
from lenssim.theory.spectra import BUILT_IN, Kind
from lenssim.theory.weights import MAX_LMAX, TEFilter, chosen_estimators

MAX_REALIZATIONS = 10_000_000
MASK_OPTIONS = ("latitude", "apodization")

_MASK = Effect(
    Stage.SURVEY, Mask, suspects="contamination in a region that only one of the masks keeps", options=MASK_OPTIONS
)
_MULTIPOLE = Effect(
    Stage.FILTER,
    suspects="the beam, foregrounds or noise at the multipoles that only one of the two uses",
    is_multipole=True,
)
_LOWEST_MULTIPOLE = replace(_MULTIPOLE, stage=Stage.ESTIMATOR)  # both filters keep every l from 2

Multipole = Annotated[Whole, Field(ge=2, le=2 * MAX_LMAX)]
Depth = Annotated[Real, Field(ge=0, le=1e6)]
BeamWidth = Annotated[Real, Field(ge=0, le=10800)]
Latitude = Annotated[Real, Field(ge=-90, le=90)]


class SpectraSettings(Settings):
    unlensed: Annotated[SpectraSource, SKY] = SpectraSource(file="okamoto-hu")
    """The CMB and potential spectra from which skies are drawn: "okamoto-hu", "planck-2018" or a table."""
    lensed: Annotated[SpectraSource | None, FILTER] = None
    """The filters' spectra for forecasts, real maps and exactly lensed skies. Default: the built-in's."""
    gradient: Annotated[SpectraSource | None, ESTIMATOR] = None
    """The response's spectra for the same. Default: the built-in's, or else the lensed ones."""

    def source(self, kind: Kind) -> SpectraSource | None:
        """The source of one kind of spectra, or None if there is none.

        One that is not given comes from the lensed or else the unlensed source, if that is built in or CAMB's results.
        """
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


class Experiment(Settings):
    """The steps of the survey come in the order in which their settings are first declared here."""

    preset: Annotated[
        Literal["okamoto-hu", "planck", "simons-observatory", "cmb-s4"], Effect(Stage.SURVEY, identifies=False)
    ] = "okamoto-hu"
    """Sets the defaults of the next three."""
    noise_t: Annotated[Depth, SURVEY] = Field(default_factory=lambda given: PRESETS[given["preset"]].noise_t)
    """White noise in temperature, in µK·arcmin. Default: the preset's."""
    noise_p: Annotated[Depth, SURVEY] = Field(default_factory=_default_noise_p)
    """The same in Q and U. Default: the preset's, or √2 times a `noise_t` of your own."""
    beam_fwhm: Annotated[BeamWidth, SURVEY] = Field(default_factory=lambda given: PRESETS[given["preset"]].beam_fwhm)
    """The width of a Gaussian beam, in arcmin. Default: the preset's."""
    noise_tt: Annotated[NoiseSource | None, SURVEY] = None
    """A table of N_l, in place of the white noise in T."""
    noise_ee: Annotated[NoiseSource | None, SURVEY] = None
    """The same for E."""
    noise_bb: Annotated[NoiseSource | None, SURVEY] = None
    """The same for B."""
    beam: Annotated[BeamSource | None, SURVEY] = None
    """A table of b_l, in place of the Gaussian beam."""
    holes: Annotated[
        HolesSource | None, Effect(Stage.SURVEY, Holes, suspects="bright sources, or the filling of their holes")
    ] = None
    """A map that is 0 in the holes to fill, and 1 elsewhere."""
    mask: Annotated[MaskSource | None, _MASK] = None
    """The part of the sky that is kept: a map, a cut in latitude, or both."""
    depth: Annotated[DepthSource | None, Effect(Stage.SURVEY, options=("kind",))] = None
    """A map of the noise level or of hits, for uneven noise."""
    foreground: Annotated[ForegroundSource | None, SKY] = None
    """A table of extra Gaussian power."""
    sources: Annotated[Sources | None, SKY] = None
    """Point sources that follow the lenses, such as `{ depth = 5, density = 10, bias = 2 }`."""
    splits: Annotated[Whole | None, Effect(Stage.SURVEY, exported=False)] = None
    """Divide the noise into 4 to 16 splits, for the cross-only power."""
    beam_p: Annotated[BeamSource | None, SURVEY] = None
    """A table of b_l for Q and U. Default: the beam of T."""
    beam_fwhm_p: Annotated[BeamWidth | None, SURVEY] = None
    """The width of a Gaussian beam for Q and U, in arcmin. Default: the beam of T."""
    mask_p: Annotated[MaskSource | None, _MASK] = None
    """The mask of Q and U. Default: `mask`."""
    fourier_cut: Annotated[
        FourierCut | None, Effect(Stage.SURVEY, FourierModes, suspects="pickup or other noise along the scan")
    ] = None
    """The Fourier modes to remove, such as `{ m = 77, ky = 50 }`."""
    transfer: Annotated[TransferSource | None, Effect(Stage.SURVEY, Transfer)] = None
    """A file of one factor for each coefficient, which is not undone."""


def survey_steps(experiment: Experiment) -> list[Step]:
    """Every step of a survey in order, each with those of its settings that the experiment gives."""
    settings: dict[type[Step], dict[str, Any]] = {}
    for name, effect in declared(Experiment).items():
        if effect.step:
            value = getattr(experiment, name)
            settings.setdefault(effect.step, {}).update({} if value is None else {name: value})
    return [step(given) for step, given in settings.items()]


class Sky(Settings):
    lensing: Annotated[Literal["first-order", "exact"], SKY] = "first-order"
    """How skies are lensed. With `[simulations]` the default is "exact"."""
    lmax: Annotated[Multipole | None, Effect(Stage.SKY, is_multipole=True)] = None
    """The band limit of the unlensed sky. Default: the reconstruction's plus 500, and at most twice it."""
    lmax_phi: Annotated[Multipole | None, Effect(Stage.SKY, is_multipole=True)] = None
    """The band limit of the potential. Default: `lmax`, or the highest L if that is more."""
    potential: Annotated[Literal["random", "fixed"], SKY] = "random"
    """Whether each realization has a potential of its own, or one lenses them all."""
    paired: Annotated[Flag, Effect(Stage.SKY, exported=False)] = Field(
        default_factory=lambda given: given["potential"] == "fixed"
    )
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


def _names(given: Any) -> tuple[str, ...] | None:
    """The names in a list, in the order of the alphabet; None if there are none."""
    names = as_list(given) or []
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise ValueError("give a list of names in quotes")
    return tuple(sorted(set(names))) or None


Names = Annotated[tuple[str, ...] | None, BeforeValidator(_names)]


class Reconstruction(Settings):
    lmin: Annotated[Whole, _LOWEST_MULTIPOLE] = 2
    """The lowest CMB multipole used."""
    lmax: Annotated[Whole, _MULTIPOLE] = 512
    """The highest, up to 10,000."""
    lmin_t: Annotated[Whole | None, _LOWEST_MULTIPOLE] = None
    """`lmin` for temperature alone."""
    lmax_t: Annotated[Whole | None, _MULTIPOLE] = None
    """`lmax` for temperature alone."""
    lmin_p: Annotated[Whole | None, _LOWEST_MULTIPOLE] = None
    """`lmin` for polarization alone."""
    lmax_p: Annotated[Whole | None, _MULTIPOLE] = None
    """`lmax` for polarization alone."""
    lmin_b: Annotated[Whole | None, _LOWEST_MULTIPOLE] = None
    """`lmin` for B alone, which keeps the modes that are to be delensed out of its estimator. Default: `lmin_p`."""
    lmax_phi: Annotated[Whole | None, Effect(Stage.MEASUREMENT, is_multipole=True)] = None
    """The highest L, at most twice `lmax`. Default: `lmax`."""
    response: Annotated[Kind | None, ESTIMATOR] = None
    """The spectra in the estimators' weights. Default: "unlensed" at first order, and otherwise "gradient"."""
    filter: Annotated[
        Literal["diagonal", "optimal"], Effect(Stage.FILTER, suspects="noise that is not as the depth map says")
    ] = "diagonal"
    """Weight the sky in l alone, or by the inverse covariance of a cut sky with uneven noise."""
    te: Annotated[TEFilter, ESTIMATOR] = "separable"
    """The filter of TE. The optimal one is the paper's general filter, and needs several times as many transforms."""
    bb: Annotated[Flag, ESTIMATOR] = False
    """Add the BB estimator, which needs unlensed B modes and stays out of MV."""
    curl: Annotated[Flag, Effect(Stage.MEASUREMENT, exported=False)] = False
    """Add estimates of the curl, as a null test."""
    reference: Annotated[Flag | None, MEASUREMENT] = None
    """Also run our estimator on each sky, to judge yours against. Default: true for a function, and for estimates that
    come with skies."""
    precision: Annotated[Precision, SKY] = "single"
    """That of skies and estimates. Theory and sums over m are always in double precision."""
    transform: Annotated[Literal["auto", "ducc0", "batched"], Effect(Stage.FILTER, only_rounds=True)] = "auto"
    """The code of the transforms. "auto" is batched in single precision from lmax 200."""
    estimators: Annotated[
        Annotated[tuple[str, ...], BeforeValidator(lambda x: chosen_estimators(as_list(x)))] | None,
        Effect(Stage.ESTIMATOR, suspects="an error of gain or polarization efficiency, or foregrounds in T"),
    ] = None
    """A list of any of TT, TE, EE, TB, EB, MV, GMV, POL, SHEAR, TT_CLEANED and MAP. Default: the first six."""
    harden: Annotated[
        tuple[str | ProfileSource, ...] | None,
        BeforeValidator(_contaminants),
        Effect(Stage.ESTIMATOR, suspects="point sources or other non-Gaussian foregrounds"),
    ] = None
    """The fields that the estimators must not respond to: "source" or the table of a profile, and "mask"."""
    channels: Annotated[Names, Effect(Stage.SURVEY, suspects="the gain, the beam or the foregrounds of a channel")] = (
        None
    )
    """The channels to combine, such as `["f090", "f150"]`. Default: all."""
    deproject: Annotated[Names, Effect(Stage.SURVEY, suspects="foregrounds, or the gain of a channel")] = None
    """The laws that the combined map must not respond to: "tsz", "cib", or names of `[foregrounds.NAME]`."""
    iterate: Annotated[Literal["GMV", "POL"] | None, ESTIMATOR] = None
    """The estimator that MAP iterates, and whose fields it reads: "GMV" for T, E and B, or "POL" for E and B.
    Default: "GMV"."""

    @property
    def profile(self) -> ProfileSource | None:
        return next((x for x in self.harden or () if isinstance(x, ProfileSource)), None)


class Biases(Settings):
    mean_field: Annotated[Annotated[Whole, Field(ge=0, le=MAX_REALIZATIONS, multiple_of=2)] | None, MEASUREMENT] = None
    """How many further skies measure the mean field; an even number. Default: 64 with a mask, a depth map, holes or a
    cut, and otherwise 0."""
    pairs: Annotated[Flag | None, Effect(Stage.MEASUREMENT, exported=False)] = None
    """Measure N0 and N1 on partner skies. Default: true with those or with exact lensing, unless the potential is
    fixed."""
    share: Annotated[Annotated[Real, Field(ge=0.001, le=1)] | None, MEASUREMENT] = None
    """The share of the realizations that get partner and control skies, which take most of the time. Default: 1,
    or 0.125 with MAP."""


class Output(Settings):
    alms: Annotated[Flag, OUTPUT] = False
    """Also store each realization's φ and its estimates."""
    block_size: Annotated[
        Annotated[Whole, Field(ge=1, le=1024)] | None, Effect(Stage.OUTPUT, for_all_analyses=True)
    ] = None
    """The realizations in one task and one chunk. Fewer need less memory, and are slower. Default: 8, or fewer with
    paired skies, the curl or lmax above 2048. There, variants halve it again in a new store."""
    diagnostics: Annotated[Flag | None, OUTPUT] = None
    """Also store the skies' EB and TB, and how a pipeline's maps differ from ours, for the verdict. Default: true,
    except in a store that was begun without them."""
