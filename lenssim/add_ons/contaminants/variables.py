"""What a store holds of each contaminant before a sky is drawn."""

from typing import Any, NamedTuple

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.campaign.variables import Fixed, Variable


class ContaminantInputs(NamedTuple):
    """What a store holds of a contaminant, with None for what it lacks. `CONTAMINANT_INPUTS` says what each is."""

    factors: FloatArray
    curves: FloatArray | None = None
    gain: ComplexArray | None = None
    angle: ComplexArray | None = None
    pointing: ComplexArray | None = None
    foreground: ComplexArray | None = None
    potential: ComplexArray | None = None
    excess: FloatArray | None = None


CONTAMINANT_INPUTS = {
    "factors": Variable(("contaminated_channel",), "amplitude of the contaminant in each channel"),
    "curves": Variable(("error_curve", "ell_observed"), "any table of the beam's error, and the leakage into E and B"),
    "gain": Variable(("gain_of_{name}",), "map of the gain less 1, in healpy's layout"),
    "angle": Variable(("angle_of_{name}",), "map of the polarization angle, in healpy's layout", "rad"),
    "pointing": Variable(("gradient_or_curl", "pointing_of_{name}"), "offset of spin 1, in healpy's layout", "rad"),
    "foreground": Variable(("foreground_of_{name}",), "T of the foreground, in healpy's layout", "uK"),
    "potential": Variable(("potential_of_{name}",), "potential that the foreground follows, in healpy's layout"),
    "excess": Variable(("ell_observed",), "power of the foreground beyond that in the campaign's skies", "uK2"),
}


def contaminant_variable(kind: str, name: str) -> str:
    """The name of a contaminant's variable. Each has its own, so that one can be added to a finished store."""
    return f"contaminant_{kind}_{name}"


def with_contaminant(fixed: Fixed, name: str, inputs: ContaminantInputs) -> Fixed:
    """A copy of the fixed part, with a contaminant's variables added or replaced."""
    variables = {
        contaminant_variable(kind, name): ([d.format(name=name) for d in x.dimensions], values, x.attributes)
        for kind, x in CONTAMINANT_INPUTS.items()
        if (values := getattr(inputs, kind)) is not None
    }
    return Fixed(fixed.dataset.assign(variables), fixed.plan)


def stored_contaminant(fixed: Fixed, name: str) -> ContaminantInputs:
    found = {kind: fixed.dataset.variables.get(contaminant_variable(kind, name)) for kind in CONTAMINANT_INPUTS}
    arrays: dict[str, Any] = {kind: variable.values for kind, variable in found.items() if variable is not None}
    return ContaminantInputs(**arrays)
