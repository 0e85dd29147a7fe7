"""What an instrument's errors do to a true sky. Skies are T, E and B, (3, nalm), with the assumed beam undone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from lenssim.add_ons.contaminants.settings import Contaminant
from lenssim.add_ons.contaminants.variables import ContaminantInputs
from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.sphere.alm import alm_lmax, mixed, per_mode, resize_alm
from lenssim.sphere.ducc import analysis, deflected, synthesis
from lenssim.sphere.grid import remapping_grid
from lenssim.theory.instrument import usable_beam


class Signs(NamedTuple):
    """The signs with which a contaminant is applied.

    The `direct` errors are gain, efficiency, beam and leakage into E, whose first order is the bias. That of the
    `symmetric` ones (angle, leakage into B, maps and foregrounds) has no mean, and holds most of the scatter.
    """

    direct: int
    symmetric: int


def beam_at(beam: FloatArray, ell: FloatArray) -> FloatArray:
    """A beam at any multipoles. ln b is taken as linear in l(l + 1), between its own and beyond, as a Gaussian's is."""
    known = np.flatnonzero(beam > 0)
    if len(known) < 2:
        return np.zeros(len(ell))
    logarithm = make_interp_spline(known * (known + 1.0), np.log(beam[known]), k=1)(ell * (ell + 1))
    return np.asarray(np.exp(np.minimum(logarithm, np.log(beam.max()))))


def widening(beam: FloatArray, error: float) -> FloatArray:
    """b′/b of a beam that is 1 + `error` times as wide: b′ at l(l + 1) is b at (1 + error)² l(l + 1)."""
    ell = np.arange(len(beam), dtype=float)
    stretched = np.sqrt(0.25 + (1 + error) ** 2 * ell * (ell + 1)) - 0.5
    assumed = beam_at(beam, ell)
    return np.divide(beam_at(beam, stretched), assumed, out=np.ones(len(beam)), where=assumed > 0)


def instrument_matrix(settings: Contaminant, curves: FloatArray, beams: FloatArray, signs: Signs) -> FloatArray:
    """The matrix (T E B, T E B, l) that takes a true sky to the one in the data.

    M = (1 + g)(1 + β) [1 0 0; γE c −s; γB s c], where c + is = (1 + p) exp(2iα). `curves` has any table of β, and γE
    and γB. `beams` is (T E B, l).
    """
    table, into_e, into_b = curves
    angle = signs.symmetric * np.radians(settings.polarization_angle or 0)
    turn = (1 + signs.direct * (settings.polarization_efficiency or 0)) * np.exp(2j * angle)
    matrix = np.zeros((3, 3, len(table)))
    matrix[:, 0] = np.ones(len(table)), signs.direct * into_e, signs.symmetric * into_b
    matrix[1:, 1:] = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]])[..., None]
    if isinstance(settings.beam_error, float):
        matrix *= np.array([widening(beam, signs.direct * settings.beam_error) for beam in beams])[:, None]
    return np.asarray(matrix * (1 + signs.direct * (settings.gain or 0)) * (1 + signs.direct * table))


def pattern_lmax(inputs: ContaminantInputs) -> int | None:
    """The band limit of a contaminant's maps of errors; None if it has none but zeros."""
    patterns = (inputs.gain, inputs.angle, inputs.pointing)
    return max((alm_lmax(alm) for alm in patterns if alm is not None and alm.any()), default=None)


def pattern_changes(
    sky: ComplexArray, inputs: ContaminantInputs, beams: FloatArray, signs: Sequence[int]
) -> dict[int, ComplexArray]:
    """What the maps of pointing, gain and angle add to a sky, for each of their `signs`, up to the last l of `beams`.

    They act after the beam: X(n + d) (1 + τ), with Q + iU turned by exp(2iα). `sky` should reach beyond that l, since
    the maps bring power down from there.
    """
    lmax, reach = beams.shape[1] - 1, pattern_lmax(inputs)
    assert reach is not None
    ell = np.arange(alm_lmax(sky) + 1.0)
    smoothed = sky * per_mode(np.array([beam_at(beam, ell) for beam in beams]), sky)
    grid = remapping_grid(alm_lmax(sky), reach, lmax, order=1)
    gain, angle = (0.0 if alm is None else synthesis(alm[None], 0, grid) for alm in (inputs.gain, inputs.angle))
    is_moved = inputs.pointing is not None and inputs.pointing.any()
    offset = synthesis(inputs.pointing, 1, grid) if is_moved and inputs.pointing is not None else None
    temperature, polarization = synthesis(smoothed[:1], 0, grid), synthesis(smoothed[1:], 2, grid)
    undo_beam = per_mode(inverse(usable_beam(beams)) * (np.arange(lmax + 1) >= 2), resize_alm(sky[0], lmax))
    changes = {}
    for sign in signs:
        seen_t, seen_p = (temperature, polarization) if offset is None else deflected(smoothed, sign * offset, grid)
        change_t = seen_t * (1 + sign * gain) - temperature
        change_p = (seen_p * (1 + sign * gain) * np.exp(2j * sign * angle)).astype(sky.dtype) - polarization
        changes[sign] = np.concatenate([analysis(change_t, 0, grid, lmax), analysis(change_p, 2, grid, lmax)])
        changes[sign] *= undo_beam
    return changes


def instrument_changes(
    sky: ComplexArray, settings: Contaminant, inputs: ContaminantInputs, beams: FloatArray, signs: Sequence[Signs]
) -> ComplexArray:
    """What a contaminant adds to one channel's sky for each of the `signs`, (sign, 3, nalm), up to the l of `beams`."""
    assert inputs.curves is not None
    true = resize_alm(sky, beams.shape[1] - 1)
    of_patterns: dict[int, ComplexArray] = {}
    if pattern_lmax(inputs) is not None:
        of_patterns = pattern_changes(sky, inputs, beams, list({each.symmetric for each in signs}))
    changes = np.empty((len(signs), *true.shape), true.dtype)
    for change, each in zip(changes, signs, strict=True):
        of_pattern = of_patterns.get(each.symmetric, 0)
        matrix = instrument_matrix(settings, inputs.curves, beams, each)
        change[:] = mixed([true + of_pattern], matrix - np.eye(3)[..., None])[0] + of_pattern
    return changes
