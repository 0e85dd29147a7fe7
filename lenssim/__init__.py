"""Monte Carlo validation of full-sky CMB lensing reconstruction (Okamoto & Hu 2003).

The names in `__all__` are the public interface; modules below this one are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lenssim.errors import IncompleteRunError, InputError, LenssimWarning
from lenssim.version import __version__

if TYPE_CHECKING:
    from lenssim.analysis.forecast import forecast as forecast
    from lenssim.analysis.rdn0 import realization_dependent_n0 as realization_dependent_n0
    from lenssim.campaign.inputs import assumed_spectra as assumed_spectra
    from lenssim.campaign.settings import Campaign as Campaign
    from lenssim.estimators.flat import FlatReconstructor as FlatReconstructor
    from lenssim.estimators.reconstructor import Reconstructor as Reconstructor
    from lenssim.estimators.wiener import wiener_filter as wiener_filter
    from lenssim.execution.lazy import simulate as simulate
    from lenssim.execution.runner import run as run
    from lenssim.files.spectra import read_spectra as read_spectra
    from lenssim.report.figures import figures as figures
    from lenssim.sky.flat import lens_flat as lens_flat
    from lenssim.sky.lensing import lens_exact as lens_exact
    from lenssim.sky.lensing import lens_first_order as lens_first_order
    from lenssim.theory.flat import flat_noise as flat_noise
    from lenssim.theory.noise import reconstruction_noise as reconstruction_noise
    from lenssim.theory.spectra import Spectra as Spectra
    from lenssim.validation.measurement import measure as measure
    from lenssim.validation.standing import band_powers as band_powers
    from lenssim.validation.verdict import Validation as Validation
    from lenssim.validation.verdict import validate as validate

# Each name is imported on first use, so that `lenssim --help` loads no numerical library.
_HOMES = {
    "Campaign": "campaign.settings",
    "FlatReconstructor": "estimators.flat",
    "Reconstructor": "estimators.reconstructor",
    "Spectra": "theory.spectra",
    "Validation": "validation.verdict",
    "assumed_spectra": "campaign.inputs",
    "band_powers": "validation.standing",
    "figures": "report.figures",
    "flat_noise": "theory.flat",
    "forecast": "analysis.forecast",
    "lens_exact": "sky.lensing",
    "lens_first_order": "sky.lensing",
    "lens_flat": "sky.flat",
    "measure": "validation.measurement",
    "read_spectra": "files.spectra",
    "realization_dependent_n0": "analysis.rdn0",
    "reconstruction_noise": "theory.noise",
    "run": "execution.runner",
    "simulate": "execution.lazy",
    "validate": "validation.verdict",
    "wiener_filter": "estimators.wiener",
}

__all__ = ["IncompleteRunError", "InputError", "LenssimWarning", "__version__"]
__all__ += list(_HOMES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'lenssim' has no attribute {name!r}")
        return getattr(import_module(f"lenssim.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
