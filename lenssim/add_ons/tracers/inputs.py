"""The spectra and the masks that a campaign's tracers name."""

import numpy as np

from lenssim.add_ons.tracers.plan import lmax_tracers, tracers_of
from lenssim.add_ons.tracers.settings import Tracer
from lenssim.add_ons.tracers.spectrum_files import read_tracer_spectrum
from lenssim.add_ons.tracers.variables import TracerInputs
from lenssim.arrays import inverse, resized
from lenssim.campaign.inputs import Inputs
from lenssim.errors import InputError
from lenssim.files.fits import common_frame
from lenssim.theory.quantities import power_factor

# A table of a perfect tracer may pass the limit of full correlation by so much.
_ROUNDING_OF_TABLES = 1e-3


def read_tracers(inputs: Inputs) -> dict[str, TracerInputs]:
    """Each tracer's spectra and mask, by name. Their digests are added to those of `inputs`."""
    tracers = {name: _tracer(inputs, f"tracers.{name}", each) for name, each in tracers_of(inputs.plan).items()}
    if frames := {f"tracers.{name}.mask": tracer.frame for name, tracer in tracers.items() if tracer.frame}:
        common_frame(frames | {"the survey": inputs.footprint.frame})
    return tracers


def _tracer(inputs: Inputs, setting: str, settings: Tracer) -> TracerInputs:
    """A tracer's mask, and its spectra. They are 0 where a table ends, and the cross also where φ is."""
    lmax = lmax_tracers(inputs.plan)
    cross = inputs.recorded(f"{setting}.cross", read_tracer_spectrum(settings.cross, f"{setting}.cross", lmax))
    power = inputs.recorded(f"{setting}.power", read_tracer_spectrum(settings.power, f"{setting}.power", lmax))
    pp = resized(inputs.unlensed.pp[: inputs.plan.sky.lmax_phi + 1] if inputs.simulated else inputs.potential, lmax)
    kappa, ell = pp * power_factor(np.arange(lmax + 1), "convergence"), np.arange(lmax + 1)
    first, last = np.flatnonzero(power)[[0, -1]]
    cross = cross * ((first <= ell) & (ell <= last) & (kappa > 0))
    if (impossible := (cross**2 > (1 + _ROUNDING_OF_TABLES) * kappa * power) | (power < 0)).any():
        at = int(impossible.argmax())
        raise InputError(
            f"{setting} cannot exist: at L = {at} its cross-spectrum is {cross[at]:.3g}, and its power "
            f"{power[at]:.3g}, but the convergence's power of {kappa[at]:.3g} asks for at least "
            f"{cross[at] ** 2 * inverse(kappa)[at]:.3g}. Give raw C_L, the cross-spectrum with κ, and a power that "
            f"holds the shot noise; or state their form, as {setting}.cross.quantity and .scaling."
        )
    if settings.mask is None:
        return TracerInputs(cross, power, None)
    from lenssim.files.footprint import read_mask  # healpy is slow to import

    footprint = read_mask(settings.mask, f"{setting}.mask")
    for key, values in footprint.originals.items():
        inputs.recorded(key, values)
    return TracerInputs(cross, power, footprint.mask, frame=footprint.frame)
