"""The channels' maps, as read from a user's or a team's files, combined into one."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.files.sky import UserSky
from lenssim.sky.channels import combined_maps
from lenssim.sphere.alm import alm_lmax, per_mode, resize_alm
from lenssim.theory.channels import Channels


def combined(by_channel: Mapping[str, UserSky], channels: Channels, beams: FloatArray) -> UserSky:
    """The weighted sum of the channels' skies, with the beams `beams`, (T E B, l)."""
    skies = [by_channel[channels.names[channel]] for channel in channels.used]
    first, factors = skies[0], channels.beam_matching(beams)[channels.used]
    for sky in skies:
        if _form(sky) != _form(first):
            raise InputError(
                f"{sky.name} has {sky.description}, and {first.name} has {first.description}. Give all channels with "
                "the same fields and in the same form, masked and filtered alike."
            )
        if len({sky.frame, first.frame} - {None}) > 1:
            raise InputError(
                f"{sky.name} is in coordinates {sky.frame}, and {first.name} in {first.frame}. Rotate one."
            )
    lmax = min(alm_lmax(sky.alm) for sky in skies)
    rows = (resize_alm(sky.alm, lmax)[channels.fields] for sky in skies)
    alm = sum(own * per_mode(factor, own) for own, factor in zip(rows, factors, strict=True))
    maps = [sky.maps for sky in skies if sky.maps is not None and sky.polarized]
    return replace(
        first,
        name=" + ".join(sky.name for sky in skies),
        alm=np.asarray(alm),
        states_units=all(sky.states_units for sky in skies),
        maps=combined_maps(maps, factors) if maps else None,
    )


def _form(sky: UserSky) -> tuple[object, ...]:
    """What the channels must have in common. Their pixels may differ, unless the filter works on those."""
    return sky.polarized, sky.steps, None if sky.maps is None else sky.pixels
