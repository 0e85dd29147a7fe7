"""The weights with which a campaign combines its channels, and the footprint that they share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.campaign.channel_settings import law_factors
from lenssim.campaign.plan import Plan
from lenssim.campaign.settings import Campaign
from lenssim.errors import InputError
from lenssim.theory.channels import Channels, ilc_weights
from lenssim.theory.instrument import Footprint
from lenssim.theory.spectra import B, E, T


def combined_channels(plan: Plan, beams: FloatArray, noise: FloatArray, power: FloatArray) -> Channels:
    """The ILC of a plan. `beams` and `noise` are (channel, T E B, l), and `power` is (foreground, spectrum, l)."""
    campaign, names = plan.campaign, tuple(plan.campaign.channels or ())
    foregrounds = list(campaign.foregrounds or ())
    factors = _factors(campaign, foregrounds)
    chosen = np.isin(names, plan.survey.channels)

    def weights(field: int, deprojected: Sequence[str]) -> FloatArray:
        laws = _factors(campaign, deprojected)
        if np.linalg.matrix_rank(np.vstack([np.ones(len(names)), laws])[:, chosen], rtol=1e-6) <= len(laws):
            raise InputError(
                f"The channels {', '.join(plan.survey.channels)} cannot tell {' and '.join(deprojected)} and the CMB "
                "apart. Add a channel at another frequency, or shorten reconstruction.deproject."
            )
        result = ilc_weights(np.where(chosen[:, None], noise[:, field], np.inf), power[:, field], factors, laws)
        decided = result.any(axis=0) & (np.arange(result.shape[1]) >= 2)
        result[:, :2] = result[:, decided.argmax(), None]  # these have neither noise nor foregrounds to decide them
        return result

    # A law is removed from the fields in which its foreground has power. tSZ and the CIB are unpolarized.
    deproject = campaign.reconstruction.deproject or ()
    described = dict(zip(foregrounds, power, strict=True))
    from_t = [name for name in deproject if name not in described or described[name][T].any()]
    from_p = [name for name in deproject if name in described and described[name][[E, B]].any()]
    if idle := [name for name in deproject if name not in (*from_t, *from_p)]:
        raise InputError(f"foregrounds.{idle[0]}.power is 0, so no field has it to deproject. Give its power.")
    rows = [weights(T, from_t), weights(E, from_p), weights(B, from_p)]
    if plan.estimator.reads_two_maps:
        rows.append((weights(T, ()) - rows[T]) * rows[T].any(axis=0))
    return Channels(names, beams, noise, power, factors, np.stack(rows, axis=1))


def on_common_mask(footprints: Mapping[str, Footprint]) -> dict[str, Footprint]:
    """Each channel's footprint with the masks that all have in common, and its noise's mean taken under that of T.

    The patterns of the noise get the pixels of the finest.
    """
    from lenssim.sphere.healpix import at_centres, multiplied, nside_of  # healpy is slow to import

    def least(masks: Sequence[FloatArray | None]) -> FloatArray | None:
        given = [mask for mask in masks if mask is not None]
        nside = max(map(nside_of, given), default=0)
        return reduce(np.minimum, (at_centres(mask, nside) for mask in given)) if given else None

    every = list(footprints.values())
    mask, mask_p = least([x.mask for x in every]), least([x.mask_p for x in every])
    if mask is not None and not mask.any():
        raise InputError("The channels' depth maps have no observed sky in common. Give maps of one field.")
    nside = max(nside_of(x.pattern) for x in every if x.pattern is not None)
    weight, result = np.ones(12) if mask is None else mask.astype(float) ** 2, {}
    for name, own in footprints.items():
        pattern = at_centres(np.ones(12, np.float32) if own.pattern is None else own.pattern, nside)
        rms = float(np.sqrt(multiplied(weight, pattern.astype(float) ** 2).mean() / weight.mean()))
        level = None if own.level is None else own.level * rms
        result[name] = replace(own, mask=mask, mask_p=mask_p, pattern=pattern / rms, level=level)
    return result


def _factors(campaign: Campaign, names: Sequence[str]) -> FloatArray:
    """The amplitude of each of these foregrounds or named laws in each channel, (name, channel)."""
    channels, foregrounds = campaign.channels or {}, campaign.foregrounds or {}
    rows = np.zeros((len(names), len(channels)))
    for row, name in zip(rows, names, strict=True):
        law = foregrounds[name].law if name in foregrounds else "tsz" if name == "tsz" else "cib"
        row[:] = law_factors(law, channels)
    return rows
