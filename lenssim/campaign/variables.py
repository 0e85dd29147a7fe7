"""The coordinates and fixed variables of a campaign's dataset. Dimensions without a coordinate are indexed from 0."""

from typing import NamedTuple

FORMAT_VERSION = 1


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    long_name: str
    units: str = "1"

    @property
    def attributes(self) -> dict[str, str]:
        return {"long_name": self.long_name, "units": self.units}


FIXED = {
    "realization": Variable(("realization",), "number of the realization"),
    "estimator": Variable(("estimator",), "quadratic estimator"),
    "other": Variable(("other",), "second quadratic estimator"),
    "spectrum": Variable(("spectrum",), "CMB spectrum"),
    "L": Variable(("L",), "lensing multipole"),
    "ell": Variable(("ell",), "CMB multipole"),
    "cl_unlensed": Variable(("spectrum", "ell_sky"), "spectra of the unlensed sky", "uK2"),
    "cl_potential": Variable(("L_sky",), "spectrum from which the potential is drawn"),
    "cl_response": Variable(("spectrum", "ell"), "spectra in the estimators' response", "uK2"),
    "cl_total": Variable(("spectrum", "ell"), "total spectra in the filters and of the control sky", "uK2"),
    "cl_noise": Variable(("spectrum", "ell_observed"), "beam-deconvolved noise; infinite where unobserved", "uK2"),
    "cl_foreground": Variable(("spectrum", "ell_observed"), "Gaussian foreground power", "uK2"),
    "cl_filter": Variable(("spectrum", "ell_observed"), "spectra of the sky that the optimal filter assumes", "uK2"),
    "beam": Variable(("ell_observed",), "beam transfer function"),
    "source_profile": Variable(("ell",), "profile u_l of the sources that the estimators are hardened against"),
    "mask": Variable(("mask_pixel",), "apodized mask, HEALPix RING"),
    "noise_pattern": Variable(("depth_pixel",), "rms noise over its mean, HEALPix RING"),
    "cl_input_expected": Variable(("L",), "expected cl_input"),
    "cl_cmb_expected": Variable(("spectrum", "ell"), "expected cl_cmb", "uK2"),
    "response_expected": Variable(("estimator", "L"), "expected cl_cross over cl_input"),
    "response_spread": Variable(("estimator", "L"), "mean square of the local response over its squared mean"),
    "response_allowance": Variable(("estimator", "L"), "how far off response_expected may be, with a beam on a mask"),
}
