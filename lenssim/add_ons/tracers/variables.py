"""What a store holds of each tracer before a sky is drawn."""

from typing import Any, NamedTuple

import numpy as np

from lenssim.add_ons.tracers.plan import lmax_tracers, tracers_of
from lenssim.arrays import FloatArray, resized
from lenssim.campaign.variables import Fixed, Variable
from lenssim.theory.quantities import power_factor


class TracerInputs(NamedTuple):
    """What a store holds of a tracer. `TRACER_INPUTS` declares these in the same order."""

    cross: FloatArray
    power: FloatArray
    mask: FloatArray | None
    footprints: Any = None  # (2, L), once the survey's footprint is known
    frame: str | None = None  # of the mask, if its file states one. It is an attribute of each variable


TRACER_INPUTS = {
    "kappa": Variable(("L_tracer",), "spectrum of the tracer with the convergence"),
    "auto": Variable(("L_tracer",), "spectrum of the tracer"),
    "mask": Variable(("pixel_of_{name}",), "apodized mask of the tracer, HEALPix RING"),
    "footprints": Variable(("footprint", "L_footprint"), "spectra of that mask with the survey's squared, and itself"),
}


def tracer_variable(kind: str, name: str) -> str:
    """The name of a tracer's variable. Each tracer has its own, so that one can be added to a finished store."""
    return f"tracer_{kind}_{name}"


def with_tracer(fixed: Fixed, name: str, inputs: TracerInputs) -> Fixed:
    """A copy of the fixed part, with a tracer's variables added or replaced."""
    frame = {"coordinate_system": inputs.frame} if inputs.frame else {}
    variables = {
        tracer_variable(kind, name): ([d.format(name=name) for d in x.dimensions], values, x.attributes | frame)
        for (kind, x), values in zip(TRACER_INPUTS.items(), inputs[:-1], strict=True)
        if values is not None
    }
    return Fixed(fixed.dataset.assign(variables), fixed.plan)


def stored_tracers(fixed: Fixed) -> dict[str, TracerInputs]:
    """Each tracer's spectra, mask and footprints, by name."""
    tracers = {}
    for name in tracers_of(fixed.plan):
        cross, power, mask, footprints = (fixed.dataset.variables.get(tracer_variable(x, name)) for x in TRACER_INPUTS)
        assert cross is not None and power is not None and footprints is not None
        mask_values, frame = None if mask is None else mask.values, power.attrs.get("coordinate_system")
        tracers[name] = TracerInputs(cross.values, power.values, mask_values, footprints.values, frame)
    return tracers


def kappa_power(fixed: Fixed) -> FloatArray:
    """The spectrum from which the convergence is drawn, as far as tracers reach."""
    pp = resized(fixed.cl_potential, lmax_tracers(fixed.plan))
    return pp * power_factor(np.arange(len(pp)), "convergence")
