"""The noise and the foregrounds of a weighted sum of channels.

Each channel's noise and each foreground has a random stream of its own, whatever the weights. So two sums of one
realization are correlated as those of real maps are.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, Precision
from lenssim.sky.gaussian import Component, Stream, draw_sky, unit_alm
from lenssim.sphere.alm import alm_lmax, alm_size, per_mode
from lenssim.sphere.threads import threaded_map
from lenssim.theory.channels import FIELD_OF_ROW, TO_PLAIN, Channels
from lenssim.theory.spectra import E, T, from_rows


def combined_signal(
    true_skies: ComplexArray, streams: Sequence[Stream], channels: Channels, changes: ComplexArray | None = None
) -> ComplexArray:
    """The sum of the channels without its noise, (n, row, nalm), from true skies, which may be overwritten.

    `streams` are those of the skies' noise. Any `changes`, (n, channel, 3, nalm), are in one channel each.
    """
    skies = true_skies
    if len(channels.fields) > TO_PLAIN:
        skies = np.pad(skies, [(0, 0), (0, 1), (0, 0)])
    if channels.is_null:
        skies[:] = 0
    add_foregrounds(skies, streams, channels.power, channels.residuals)
    if changes is not None:
        for channel in channels.used:
            skies += changes[:, channel, channels.fields] * per_mode(channels.map_weights[channel], skies)
    return skies


def add_foregrounds(skies: ComplexArray, streams: Sequence[Stream], power: FloatArray, factors: FloatArray) -> None:
    """Add foregrounds of `power`, (foreground, spectrum, l), times `factors`, (foreground, row, l), to skies."""

    def draw(part: int, stream: Stream) -> Iterable[tuple[int, ComplexArray]]:
        spectra = from_rows(power[part]).up_to(alm_lmax(skies))
        sky = draw_sky(stream._replace(component=Component.FOREGROUND, part=1 + part), spectra, _precision(skies))
        for row, field in enumerate(FIELD_OF_ROW[: skies.shape[1]]):
            if power[part, field].any():
                yield row, sky[field] * per_mode(factors[part, row], sky)

    for part in range(len(power)):
        _add_to_each(skies, streams, partial(draw, part))


def add_noise(skies: ComplexArray, streams: Sequence[Stream], channels: Channels) -> None:
    """Add even, beam-deconvolved noise to skies, (n, row, nalm)."""
    amplitudes = channels.weights * np.sqrt(channels.drawn_noise[:, channels.fields]) / 2**0.5
    lmax = alm_lmax(skies)
    rows_of: dict[tuple[int, int], list[int]] = {}  # by channel and field
    for channel, row in np.argwhere(amplitudes.any(axis=-1)).tolist():
        rows_of.setdefault((channel, channels.fields[row]), []).append(row)

    on_modes = {
        (channel, row): per_mode(amplitudes[channel, row], skies)
        for (channel, _), rows in rows_of.items()
        for row in rows
    }

    def draw(stream: Stream) -> Iterable[tuple[int, ComplexArray]]:
        def unit_noise(source: tuple[int, int]) -> ComplexArray:
            return unit_alm(stream._replace(part=source[0]), source[1], lmax, _precision(skies))

        for ((channel, _), rows), unit in zip(rows_of.items(), threaded_map(unit_noise, rows_of), strict=True):
            for row in rows:
                yield row, unit * on_modes[channel, row]

    _add_to_each(skies, streams, draw)


def combined_maps(maps: Iterable[FloatArray], factors: FloatArray) -> FloatArray:
    """The sum of HEALPix maps of T, Q and U, each filtered by its `factors`, (map, T E B, l). NaN stays NaN.

    Only a filter's change from its value at l = 2 goes through a transform. So what the pixels hold beyond the band
    limit is kept, and the bright CMB at low l does not ring at the maps' edges.
    """
    from lenssim.sphere.healpix import nside_of, to_stokes  # healpy is slow to import
    from lenssim.sphere.weighting import pixel_sum

    lmax = factors.shape[-1] - 1
    total: FloatArray = np.zeros(1)
    change = np.zeros((3, alm_size(lmax)), complex)
    for stokes, factor in zip(maps, factors, strict=True):
        constant = factor[[T, E, E], 2:3]
        total = total + constant * stokes
        if (rest := (factor - constant) * (np.arange(lmax + 1) >= 2)).any():
            seen = np.nan_to_num(stokes) * (4 * np.pi / stokes.shape[-1])
            alm = np.concatenate([pixel_sum(seen[:1], 0, lmax, 1), pixel_sum(seen[1:], 2, lmax, 1)])
            change += alm * per_mode(rest, alm)
    return np.asarray(total + to_stokes(change, nside_of(total)) if change.any() else total)


def _add_to_each(
    skies: ComplexArray, streams: Sequence[Stream], draw: Callable[[Stream], Iterable[tuple[int, ComplexArray]]]
) -> None:
    """Add what `draw` gives for each row. Twins and partners have the same stream, which is drawn once."""
    for stream in set(streams):
        own = [sky for sky, other in zip(skies, streams, strict=True) if other == stream]
        for row, values in draw(stream):
            for sky in own:
                sky[row] += values


def _precision(skies: ComplexArray) -> Precision:
    return "single" if skies.dtype == np.complex64 else "double"
