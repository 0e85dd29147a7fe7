"""The fixed part of a campaign's dataset: each variable declared once, and a typed view of them."""

import json
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar, cast

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, IntArray
from lenssim.campaign.identity import deciding_settings, step_parameters
from lenssim.campaign.plan import Plan, plan_of
from lenssim.campaign.upgrade import records_observed_skies
from lenssim.errors import InputError
from lenssim.sky.steps import FILTERED, Processing, Steps, StepsOfFiles
from lenssim.theory.channels import Channels
from lenssim.theory.cuts import Cut
from lenssim.theory.instrument import Footprint, of_each_field
from lenssim.theory.spectra import from_rows
from lenssim.theory.weights import Estimators

FORMAT_VERSION = 1
SPARSE = {"sparse": "most realizations hold NaN"}

Values = TypeVar("Values")


class Variable(NamedTuple):
    """Dimensions without a coordinate are indexed from 0. A `sparse` variable's chunks of NaN are not stored."""

    dimensions: tuple[str, ...]
    long_name: str
    units: str = "1"
    coordinate_system: str = ""
    sparse: bool = False

    @property
    def attributes(self) -> dict[str, str]:
        frame = {"coordinate_system": self.coordinate_system} if self.coordinate_system else {}
        return {"long_name": self.long_name, "units": self.units} | frame | (SPARSE if self.sparse else {})


COORDINATES = {
    "realization": Variable(("realization",), "number of the realization"),
    "estimator": Variable(("estimator",), "quadratic estimator"),
    "other": Variable(("other",), "second quadratic estimator"),
    "spectrum": Variable(("spectrum",), "CMB spectrum"),
    "L": Variable(("L",), "lensing multipole"),
    "ell": Variable(("ell",), "CMB multipole"),
}


class StoredArrays:
    """A typed view of some variables of a dataset. A subclass declares each as an attribute that is `Stored`."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = dataset

    @classmethod
    def declared(cls) -> dict[str, Variable]:
        """The variables that this view declares, by name."""
        return {name: each.variable for name, each in vars(cls).items() if isinstance(each, Stored)}


class Stored(Generic[Values]):
    """An attribute that gives the values of the variable of its name, or None if a campaign lacks it."""

    def __init__(self, dimensions: tuple[str, ...] = (), long_name: str = "", units: str = "1") -> None:
        self.variable = Variable(dimensions, long_name, units)

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, view: StoredArrays, owner: type) -> Values:
        return cast(Values, view.dataset.variables[self._name].values if self._name in view.dataset else None)


Always, Sometimes = Stored[FloatArray], Stored[FloatArray | None]


class Fixed(StoredArrays):
    """Everything about a campaign that is known before a sky is drawn. Rows of spectra are TT, EE, BB and TE."""

    cl_unlensed = Always(("spectrum", "ell_sky"), "spectra of the unlensed sky", "uK2")
    cl_potential = Always(("L_sky",), "spectrum from which the potential is drawn")
    cl_response = Always(("spectrum", "ell"), "spectra in the estimators' response", "uK2")
    cl_total = Always(("spectrum", "ell"), "total spectra in the filters and of the control sky", "uK2")
    cl_noise = Always(("spectrum", "ell_observed"), "beam-deconvolved noise; infinite where unobserved", "uK2")
    cl_foreground = Always(("spectrum", "ell_observed"), "Gaussian foreground power that no law scales", "uK2")
    cl_filter = Sometimes(("spectrum", "ell_observed"), "spectra of the sky that the optimal filter assumes", "uK2")
    beam = Always(("ell_observed",), "beam transfer function")
    beam_p = Sometimes(("ell_observed",), "beam transfer function of Q and U")
    source_profile = Sometimes(("ell",), "profile u_l of the sources that the estimators are hardened against")
    mask = Sometimes(("mask_pixel",), "apodized mask, HEALPix RING")
    mask_p = Sometimes(("mask_p_pixel",), "apodized mask of Q and U, HEALPix RING")
    holes = Stored[IntArray | None](("hole_pixel",), "k in filled hole number k, and -k on its rim, HEALPix RING")
    kept_orders = Sometimes(("order",), "1 for each m that the Fourier cut keeps")
    transfer = Sometimes(("field", "cmb_mode"), "factor on each coefficient of T, E and B, in healpy's layout")
    noise_pattern = Sometimes(("depth_pixel",), "rms noise over its mean, HEALPix RING")
    channel_beam = Sometimes(("channel", "field", "ell_observed"), "beam of T, E and B in each channel, sorted by name")
    channel_noise = Sometimes(("channel", "field", "ell_observed"), "beam-deconvolved noise of each channel", "uK2")
    channel_weight = Sometimes(
        ("channel", "row", "ell_observed"), "weight in T, E and B; for TT_CLEANED also in the plain T less that T"
    )
    channel_pattern = Sometimes(("channel", "depth_pixel"), "noise_pattern of each channel, if any has its own")
    foreground_power = Sometimes(("foreground", "spectrum", "ell_observed"), "power of each, sorted by name", "uK2")
    foreground_factor = Sometimes(("foreground", "channel"), "amplitude of each foreground in each channel")
    cl_input_expected = Always(("L",), "expected cl_input")
    cl_cmb_expected = Always(("spectrum", "ell"), "expected cl_cmb", "uK2")
    response_expected = Always(("estimator", "L"), "expected cl_cross over cl_input")
    response_area = Sometimes(("estimator", "L"), "mean of the masks on the estimator's two legs")
    response_spread = Sometimes(("estimator", "L"), "mean square of the local response over its squared mean")
    response_allowance = Always(("estimator", "L"), "how far off response_expected may be, with a beam on a mask")
    power_band = Sometimes(("estimator", "L"), "first L of the band of cl_power that holds each L; 0 outside them")
    # theory/noise.py declares these.
    normalization, noise, mv_weight, curl_noise, L = Always(), Always(), Always(), Always(), Always()

    def __init__(self, dataset: xr.Dataset, plan: Plan | None = None) -> None:
        self.dataset, self.plan = dataset, plan or plan_of(dataset)
        self.names = [str(name) for name in dataset["estimator"].values]
        self.author: str = dataset.attrs["reconstructed_by"]
        self.is_ours = self.author == "lenssim"
        # The estimators that the author made, without an MV that lenssim formed from a function's five.
        self.authored: list[str] = list(json.loads(dataset.attrs.get("fingerprint", "{}"))) or self.names
        self.is_quadratic = dataset.attrs.get("quadratic") != "no" and not self.plan.estimator.iterate
        self.frame: str | None = dataset.attrs["coordinate_system"] or None
        self.has_observed_skies = self.cl_filter is None or records_observed_skies(dataset.attrs)
        self._moments: dict[tuple[int, bool], float] = {}  # each takes a pass over the mask, and every probe asks

    def with_arrays(self, view: type[StoredArrays] | None = None, /, **arrays: FloatArray | IntArray | None) -> "Fixed":
        """A copy with these variables added or replaced, and any that are None passed over.

        They are declared here, or else by an add-on's `view`.
        """
        declared = {name: (view or Fixed).declared()[name] for name, values in arrays.items() if values is not None}
        variables = {name: (each.dimensions, arrays[name], each.attributes) for name, each in declared.items()}
        return Fixed(self.dataset.assign(variables), self.plan)

    def with_channels(self, channels: Channels) -> "Fixed":
        """A copy whose skies are this sum of channels."""
        has_foregrounds = len(channels.power) > 0
        return self.with_arrays(
            channel_beam=channels.beams,
            channel_noise=channels.noise,
            channel_weight=channels.weights,
            foreground_power=channels.power if has_foregrounds else None,
            foreground_factor=channels.factors if has_foregrounds else None,
        )

    def of_null(self, name: str) -> "Fixed":
        """A copy whose skies are one of the campaign's nulls."""
        return self.with_null(self.null_weights(name))

    def null_weights(self, name: str) -> FloatArray:
        """The weight of each channel in one of the campaign's nulls."""
        weights = (self.plan.campaign.nulls or {})[name].weights
        return np.array([weights.get(channel, 0.0) for channel in self.channels.names], float)

    def with_null(self, weights: FloatArray) -> "Fixed":
        """A copy whose skies are the null with these weights. It keeps the beam, the filter and the estimators."""
        result = Fixed(self.dataset.assign_attrs(null="yes"), self.plan).with_channels(self.channels.null(weights))
        result.products = self.products  # TT_CLEANED's filter follows the channels' weights
        return result

    def only(self, names: list[str]) -> "Fixed":
        return Fixed(self.dataset.sel(estimator=names, other=names), self.plan)

    @property
    def variance(self) -> FloatArray:
        """N_L of each estimator, (estimator, L)."""
        return np.asarray(np.einsum("iiL->iL", self.noise))

    @cached_property
    def products(self) -> Estimators:
        """Our estimators, whoever made the campaign's estimates."""
        response, total = from_rows(self.cl_response), from_rows(self.cl_total)
        return self.plan.products(response, total, self.source_profile, self.channels.to_plain)

    @property
    def beams(self) -> FloatArray:
        """The beam of each field, (T E B, l)."""
        return of_each_field(self.beam, self.beam_p)

    @cached_property
    def channels(self) -> Channels:
        """The survey's channels with their weights; or its one map, as a single channel."""
        if self.channel_beam is None or self.channel_noise is None or self.channel_weight is None:
            return Channels.of_one_map(self.beams, self.cl_noise[:3])
        names, power, factors = tuple(self.plan.campaign.channels or ()), self.foreground_power, self.foreground_factor
        if power is None or factors is None:
            power, factors = np.zeros((0, *self.cl_noise.shape)), np.zeros((0, len(names)))
        is_null = "null" in self.dataset.attrs
        return Channels(names, self.channel_beam, self.channel_noise, power, factors, self.channel_weight, is_null)

    @property
    def footprint(self) -> Footprint:
        return Footprint(self.mask, self.noise_pattern, frame=self.frame, mask_p=self.mask_p, holes=self.holes)

    @cached_property
    def cut(self) -> Cut:
        return self.processing().cut

    def processing(self, done: Steps = frozenset()) -> Processing:
        """What the survey does to a sky that has had the steps `done` already."""
        result = Processing(Footprint(), Cut(self.plan.multipoles.lmax))
        for step in self.plan.survey.steps:
            if type(step) not in done:
                result = step.added_to(result, self._stored_processing)
        return result

    def steps_of_files(self, baseline: "Fixed | None" = None) -> StepsOfFiles:
        """What tells the steps that a file has had. A variant gives its `baseline`, for which the files were made."""
        own, of_baseline = (step_parameters(each.plan, each.settings) for each in (self, baseline or self))
        late = frozenset(type(step) for step in self.plan.survey.steps if step.may_come_late(self._stored_processing))
        return StepsOfFiles(own, of_baseline, late)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The settings and digests that decide the results, by dotted key."""
        return deciding_settings(self.plan, self.dataset.attrs["inputs"])

    @property
    def _stored_processing(self) -> Processing:
        lowest_order = 0 if self.kept_orders is None else int(self.kept_orders.argmax())
        return Processing(self.footprint, Cut(self.plan.multipoles.lmax, lowest_order, transfer=self.transfer))

    def mask_moment(self, power: int, *, polarized: bool = False) -> float:
        """The mean over the sphere of the mask of T, or of Q and U, to this power."""
        if (power, polarized) not in self._moments:
            mask = self.footprint.masks[int(polarized)]
            self._moments[power, polarized] = 1.0 if mask is None else float(np.mean(mask.astype(float) ** power))
        return self._moments[power, polarized]

    @property
    def area(self) -> FloatArray:
        """The factor that the masks put on each response, (estimator, L): with one mask, its mean square."""
        return (
            np.full(self.normalization.shape, self.mask_moment(2)) if self.response_area is None else self.response_area
        )

    @cached_property
    def sky_fraction(self) -> float:
        """The share of the sphere's modes that a spectrum under the smaller mask is worth."""
        return min(self.mask_moment(2, polarized=p) ** 2 / self.mask_moment(4, polarized=p) for p in (False, True))

    @property
    def files_came_filtered(self) -> bool:
        """Whether a team's skies had their holes, cut and transfer function before lenssim read them."""
        files = self.plan.campaign.simulations
        return FILTERED in self.dataset.attrs.get("keywords_of_files", "") or bool(files and files.filtered)

    @property
    def undeclared(self) -> str:
        """How a team's skies differ from those that the settings describe, if they do."""
        return str(self.dataset.attrs.get("unlike_drawn", ""))

    @property
    def unlike_partners(self) -> str:
        """How a team's skies differ from their partners, if they do."""
        return str(self.dataset.attrs.get("unlike_partners", ""))

    def require_like_partners(self) -> None:
        """Refuse band powers that would mix skies which were processed differently."""
        if self.unlike_partners:
            raise InputError(f"Band powers are refused. {self.unlike_partners}")
