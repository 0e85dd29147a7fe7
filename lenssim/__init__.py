"""Monte Carlo validation of full-sky CMB lensing reconstruction (Okamoto & Hu 2003).

The names in `__all__` are the public interface; modules below this one are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lenssim.errors import IncompleteRunError, InputError, LenssimWarning
from lenssim.version import __version__

if TYPE_CHECKING:
    from lenssim.analysis.band_powers import band_powers
    from lenssim.analysis.user_map import realization_dependent_n0
    from lenssim.campaign.inputs import assumed_spectra
    from lenssim.campaign.settings import Campaign
    from lenssim.estimators.flat import FlatReconstructor
    from lenssim.estimators.reconstructor import Reconstructor
    from lenssim.execution.lazy import simulate
    from lenssim.execution.runner import run
    from lenssim.files.spectra import read_spectra
    from lenssim.report.figures import figures
    from lenssim.sky.flat import lens_flat
    from lenssim.sky.lensing import lens_exact, lens_first_order
    from lenssim.theory.flat import flat_noise
    from lenssim.theory.noise import reconstruction_noise
    from lenssim.theory.spectra import Spectra
    from lenssim.validation.verdict import Validation, validate

# Each name is imported on first use, so that `lenssim --help` loads no numerical library.
_HOMES = {
    "Campaign": "campaign.settings",
    "FlatReconstructor": "estimators.flat",
    "Reconstructor": "estimators.reconstructor",
    "Spectra": "theory.spectra",
    "Validation": "validation.verdict",
    "assumed_spectra": "campaign.inputs",
    "band_powers": "analysis.band_powers",
    "figures": "report.figures",
    "flat_noise": "theory.flat",
    "lens_exact": "sky.lensing",
    "lens_first_order": "sky.lensing",
    "lens_flat": "sky.flat",
    "read_spectra": "files.spectra",
    "realization_dependent_n0": "analysis.user_map",
    "reconstruction_noise": "theory.noise",
    "run": "execution.runner",
    "simulate": "execution.lazy",
    "validate": "validation.verdict",
}

__all__ = [
    "Campaign",
    "FlatReconstructor",
    "IncompleteRunError",
    "InputError",
    "LenssimWarning",
    "Reconstructor",
    "Spectra",
    "Validation",
    "__version__",
    "assumed_spectra",
    "band_powers",
    "figures",
    "flat_noise",
    "lens_exact",
    "lens_first_order",
    "lens_flat",
    "read_spectra",
    "realization_dependent_n0",
    "reconstruction_noise",
    "run",
    "simulate",
    "validate",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'lenssim' has no attribute {name!r}")
        return getattr(import_module(f"lenssim.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
