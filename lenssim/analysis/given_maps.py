"""A user's sky as it is given: one map, or one for each channel, each a file or an array."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.files.sky import GivenMap, UserSky
from lenssim.simulation.channel_maps import combined
from lenssim.sphere.alm import pair_spectra, resize_alm
from lenssim.theory.channels import Channels
from lenssim.theory.spectra import B, E, T

GivenSky = GivenMap | Mapping[str, GivenMap]

_BANDS = 12
# How far a right map's power may be off: in one band, and through its gain in all.
_ROUGH_POWER, _ROUGH_GAIN = 1e-3, 0.1
# Another order of the maps is taken as the true one if it leaves under this share of χ², and lowers χ² by this much.
_LEFT_BY_ORDER, _LEAST_GAIN = 0.25, 25.0


def read_given(
    given: GivenSky,
    read: Callable[[GivenMap], UserSky],
    channels: Channels,
    beams: FloatArray,
    check: Callable[[Mapping[str, UserSky]], None] | None = None,
) -> UserSky:
    """The sky of a survey of one map; or else the sum of its channels' maps, with the beams `beams`.

    Only the channels in the sum are read, unless there is a `check` of them all.
    """
    require_channels(given, [name for name in channels.names if name])
    if not isinstance(given, Mapping):
        return read(given)
    needed = channels.names if check else [channels.names[channel] for channel in channels.used]
    skies = {name: read(given[name]) for name in needed}
    if check:
        check(skies)
    return combined(skies, channels, beams)


def repeats_a_map(skies: Iterable[GivenSky]) -> bool:
    """Whether any file or array is given twice among these skies and their channels."""
    maps = [each for sky in skies for each in (sky.values() if isinstance(sky, Mapping) else [sky])]
    return len({x.resolve() if isinstance(x, Path) else id(x.values) for x in maps}) < len(maps)


def require_channels(given: GivenSky, names: Sequence[str]) -> None:
    """Refuse anything but one map for each of these channels, or one map if there are none."""
    if isinstance(given, Mapping) and not names:
        raise InputError("Maps are given by channel, and the campaign has none. Give one map, or add [channels.NAME].")
    if names and not isinstance(given, Mapping):
        flags = " ".join(f"--channel {name}=FILE" for name in names)
        raise InputError(
            f"{given} is one map, and the campaign has the channels {', '.join(names)}. Give one for each: {flags}, or "
            "a dictionary in Python. A null between them is a section [nulls.NAME] of the campaign."
        )
    if not isinstance(given, Mapping):
        return
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"A map is given for {unknown[0]!r}, which is no channel. Choose from {', '.join(names)}.")
    if lacking := [name for name in names if name not in given]:
        raise InputError(f"The channel {lacking[0]} has no map. Give it as --channel {lacking[0]}=FILE.")
    if repeats_a_map([given]):
        raise InputError("One map is given for two channels, but their noise must be independent. Give each its own.")


def check_order(skies: Mapping[str, UserSky], channels: Channels, common: FloatArray, sky_fraction: float) -> None:
    """Refuse maps whose power shows them to be those of each other's channels.

    `common` is TT, EE and BB of what all channels see alike, (T E B, l). Only ratios between channels are compared,
    from which the CMB's own scatter, the mask and any cut cancel.
    """
    maps = [skies[name] for name in channels.names]
    chi_squared = _misfits(maps, channels, common, sky_fraction)
    rows, best = linear_sum_assignment(chi_squared)
    as_given, reordered = np.trace(chi_squared), chi_squared[rows, best].sum()
    if reordered < _LEFT_BY_ORDER * as_given and as_given - reordered > _LEAST_GAIN:
        moves = [
            f"{maps[row].name}, given for {channels.names[row]}, has that of {channels.names[channel]}"
            for row, channel in enumerate(best)
            if row != channel
        ]
        raise InputError(
            f"By their power, the maps are in the wrong order: {'; '.join(moves)}. Give each to its own channel, or "
            "correct the channels' beams and noise in the campaign."
        )


def _misfits(maps: Sequence[UserSky], channels: Channels, common: FloatArray, sky_fraction: float) -> FloatArray:
    """χ² of each map's power as that of each channel, (map, channel), with the map's gain left to vary."""
    ell = np.arange(common.shape[-1])
    own = (channels.noise + np.einsum("kc,kfl->cfl", channels.factors**2, channels.power[:, :3]))[..., ell]
    usable = ell[np.isfinite(own).all(axis=(0, 1)) & (ell >= 2)]
    modes = np.array([np.isin(ell, band) for band in np.array_split(usable, _BANDS)]) * (2 * ell + 1.0)

    def in_bands(power: FloatArray) -> FloatArray:
        """The bands of T and then of polarization. E and B are summed, since a mask moves power between them."""
        return np.hstack([power[:, T] @ modes.T, (power[:, E] + power[:, B]) @ modes.T])

    beams = channels.beams[..., ell] ** 2
    of_own = in_bands(np.nan_to_num(own, posinf=0) * beams)
    expected = of_own + in_bands(common * beams)
    found = in_bands(np.array([pair_spectra(alm, alm) for alm in (resize_alm(x.alm, ell[-1]) for x in maps)]))
    seen = ((found > 0) & (expected > 0)).all(axis=0)
    # What the channels share scatters alike in all, so a ratio has only the scatter of their own parts.
    own_share = (of_own[:, seen] / expected[:, seen]).max(axis=0)
    weight = 1 / (4 * own_share / (sky_fraction * np.tile(modes.sum(axis=1), 2)[seen]) + _ROUGH_POWER**2)
    found, expected = (np.log(x[:, seen]) - np.log(x[:, seen]).mean(axis=0) for x in (found, expected))
    off = found[:, None] - expected
    return np.asarray(off**2 @ weight - (off @ weight) ** 2 / (weight.sum() + _ROUGH_GAIN**-2))
