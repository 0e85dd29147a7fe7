"""The variables of a store: each is declared once, with its dimensions and meaning."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lenssim.campaign.settings import Campaign
from lenssim.errors import InputError

FORMAT_VERSION = 1
MODES_LMAX = 64
_MOST_MEAN_FIELD_GROUPS = 64


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    long_name: str
    units: str = "1"
    is_alm: bool = False


def _each(*dimensions: str, of: str, units: str = "1", is_alm: bool = False) -> Variable:
    return Variable(("realization", *dimensions), of, units, is_alm)


VARIABLES = {
    # Coordinates.
    "realization": Variable(("realization",), "number of the realization"),
    "estimator": Variable(("estimator",), "quadratic estimator"),
    "other": Variable(("other",), "second quadratic estimator"),
    "spectrum": Variable(("spectrum",), "CMB spectrum"),
    "L": Variable(("L",), "lensing multipole"),
    "ell": Variable(("ell",), "CMB multipole"),
    # The inputs. Dimensions without a coordinate are indexed from 0.
    "cl_unlensed": Variable(("spectrum", "ell_sky"), "spectra of the unlensed sky", "uK2"),
    "cl_potential": Variable(("L_sky",), "spectrum from which the potential is drawn"),
    "cl_response": Variable(("spectrum", "ell"), "spectra in the estimators' response", "uK2"),
    "cl_total": Variable(("spectrum", "ell"), "total spectra in the filters and of the control sky", "uK2"),
    "cl_noise": Variable(("spectrum", "ell_observed"), "beam-deconvolved noise; infinite where unobserved", "uK2"),
    "cl_foreground": Variable(("spectrum", "ell_observed"), "Gaussian foreground power", "uK2"),
    "beam": Variable(("ell_observed",), "beam transfer function"),
    "mask": Variable(("mask_pixel",), "apodized mask, HEALPix RING"),
    "noise_pattern": Variable(("depth_pixel",), "rms noise over its mean, HEALPix RING"),
    "cl_input_expected": Variable(("L",), "expected cl_input"),
    "cl_cmb_expected": Variable(("spectrum", "ell"), "expected cl_cmb", "uK2"),
    # For each realization.
    "cl_input": _each("L", of="potential x potential"),
    "cl_cross": _each("estimator", "L", of="estimate x potential, on the lensed sky"),
    "cl_lensed": _each("estimator", "other", "L", of="estimate x estimate, on the lensed sky"),
    "cl_control": _each("estimator", "other", "L", of="estimate x estimate, on a Gaussian sky with the total spectra"),
    "cl_cmb": _each("spectrum", "ell", of="spectra of the observed sky", units="uK2"),
    "cl_paired": _each("estimator", "L", of="half the difference of the estimates for +phi and -phi, x potential"),
    "mode_residual": _each("estimator", "low_mode", of="paired estimate minus potential, at low L", is_alm=True),
    "cl_curl_cross": _each("estimator", "L", of="curl estimate (paired, if the sky is) x potential"),
    "cl_curl_control": _each("estimator", "L", of="curl estimate x itself, on the control sky"),
    "cl_corrected": _each("estimator", "L", of="(estimate - mean field A) x (estimate - mean field B)"),
    "cl_corrected_cross": _each("estimator", "L", of="(estimate - mean field) x potential"),
    "cl_n0": _each("estimator", "L", of="Monte Carlo N0, from two independent skies"),
    "cl_n1": _each("estimator", "L", of="Monte Carlo N1, from two skies that share the potential"),
    "cl_signal": _each("estimator", "L", of="power common to the estimates of two skies that share the potential"),
    "alm_input": _each("mode", of="potential, in healpy's layout", is_alm=True),
    "alm_estimate": _each("estimator", "mode", of="estimate on the lensed sky, in healpy's layout", is_alm=True),
    "done": _each(of="whether the realization is stored"),
    # The mean field comes from skies of its own.
    "mean_field_sum": Variable(("group", "estimator", "mode"), "sum of the estimates of a group of skies", is_alm=True),
    "mean_field": Variable(("half", "estimator", "mode"), "mean field, from each half of the groups", is_alm=True),
}


def attributes(name: str) -> dict[str, str]:
    return {"long_name": VARIABLES[name].long_name, "units": VARIABLES[name].units}


def realization_variables(campaign: Campaign) -> list[str]:
    """What a block of a resolved campaign returns."""
    groups = {
        "cl_input cl_cross cl_lensed cl_control cl_cmb": True,
        "cl_paired": campaign.sky.paired,
        "mode_residual": campaign.sky.paired and campaign.sky.potential == "fixed",
        "cl_curl_cross cl_curl_control": campaign.reconstruction.curl,
        "cl_corrected cl_corrected_cross": campaign.biases.mean_field,
        "cl_n0 cl_n1 cl_signal": campaign.biases.pairs,
        "alm_input alm_estimate": campaign.output.alms,
    }
    return [name for names, wanted in groups.items() if wanted for name in names.split()]


def campaign_of(dataset: xr.Dataset) -> Campaign:
    if not isinstance(dataset, xr.Dataset) or "campaign" not in dataset.attrs:
        raise InputError("This is not a campaign's dataset. Give what lenssim.run or lenssim.simulate returned.")
    return Campaign(**json.loads(dataset.attrs["campaign"]))


@dataclass(frozen=True)
class Layout:
    """The arrays that tasks fill, for a resolved campaign. One task owns one chunk of each of its arrays."""

    campaign: Campaign
    sizes: dict[str, int]

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Layout":
        campaign, lmax = campaign_of(dataset), dataset.sizes["L"] - 1
        low = min(lmax, MODES_LMAX)
        sizes = {str(name): size for name, size in dataset.sizes.items()}
        sizes |= {"mode": (lmax + 1) * (lmax + 2) // 2, "low_mode": (low + 1) * (low + 2) // 2}
        sizes |= {"realization": campaign.realizations, "half": 2, "group": len(mean_field_groups(campaign))}
        return cls(campaign, sizes)

    @property
    def block_size(self) -> int:
        return self.campaign.output.block_size or 1

    @property
    def blocks(self) -> range:
        return range(-(-self.campaign.realizations // self.block_size))

    def rows(self, block: int) -> slice:
        return slice(block * self.block_size, min((block + 1) * self.block_size, self.campaign.realizations))

    def numbers(self, block: int) -> range:
        """The realizations of a block."""
        rows = self.rows(block)
        return range(self.campaign.first + rows.start, self.campaign.first + rows.stop)

    @property
    def names(self) -> list[str]:
        mean_field = ["mean_field_sum", "mean_field"] if self.campaign.biases.mean_field else []
        return [*realization_variables(self.campaign), "done", *mean_field]

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(self.sizes[dimension] for dimension in VARIABLES[name].dimensions)

    def chunks(self, name: str) -> tuple[int, ...]:
        return (self.block_size if VARIABLES[name].dimensions[0] == "realization" else 1, *self.shape(name)[1:])

    def dtype(self, name: str) -> np.dtype[Any]:
        if VARIABLES[name].is_alm:
            return np.dtype(np.complex64 if self.campaign.reconstruction.precision == "single" else np.complex128)
        return np.dtype(bool if name == "done" else float)

    def nbytes(self) -> int:
        return sum(int(np.prod(self.shape(name))) * self.dtype(name).itemsize for name in self.names)

    def file_count(self) -> int:
        return sum(-(-self.shape(name)[0] // self.chunks(name)[0]) + 1 for name in self.names)


def mean_field_groups(campaign: Campaign) -> list[range]:
    """The skies of the mean field in fixed groups, so that sums do not depend on the workers. Half A comes first."""
    half = (campaign.biases.mean_field or 0) // 2
    size = max(8, -(-2 * half // _MOST_MEAN_FIELD_GROUPS))
    return [range(start + i, start + min(i + size, half)) for start in (0, half) for i in range(0, half, size)]
