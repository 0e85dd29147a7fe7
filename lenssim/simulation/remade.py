"""What a measurement of a user's sky needs of a campaign's skies, beyond what their store holds.

Each function makes the skies of these `numbers` again, and returns arrays by name with a row for each.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import xarray as xr

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.errors import InputError
from lenssim.simulation.chain import Chain
from lenssim.simulation.measurements import cmb_spectra
from lenssim.simulation.stages import Filtered
from lenssim.sky.gaussian import Family
from lenssim.sphere.alm import pair_spectra
from lenssim.sphere.pairs import SkyPair

Rows = dict[str, FloatArray]
# Takes the chain, the numbers, the stored cl_cmb of those, and the user's filtered sky or other maps if it needs them.
Remake = Callable[[Chain, Sequence[int], FloatArray, ComplexArray | None], Rows]


def own_power(chain: Chain, numbers: Sequence[int], stored: FloatArray, data: ComplexArray | None) -> Rows:
    """The CMB spectra behind the filter, (sky, spectrum, l), and any curl estimates' power, (sky, estimator, L)."""
    skies = skies_again(chain, numbers, stored)
    rows = {"spectra": np.array([cmb_spectra(sky) for sky in skies])}
    if chain.fixed.plan.estimator.curl:
        curl = np.asarray(chain.ours(skies, numbers, curl=True).curl)
        rows["curl"] = pair_spectra(curl, curl)
    return rows


def noise_power(chain: Chain, numbers: Sequence[int], stored: FloatArray, data: ComplexArray | None) -> Rows:
    """The estimates' power on noise alone. It is the partners' noise: a null map's is independent of its coadd's."""
    estimates = chain.ours(Filtered(chain.noise(numbers, Family.PARTNER)), numbers).gradient
    return {"noise": pair_spectra(estimates, estimates)}


def mixed_power(chain: Chain, numbers: Sequence[int], stored: FloatArray | None, data: ComplexArray | None) -> Rows:
    """4 q(d, S)² of the user's sky d with each sky S, (sky, estimator, L): the term of RDN0 that follows the data.

    q(d, S) has one leg on each sky. `data` is that one sky, or another for each S.
    """
    assert data is not None
    skies = skies_again(chain, numbers, stored)
    pairs = [SkyPair(row % len(data), len(data) + row, curl=False) for row in range(len(skies))]
    mixed = chain.ours.on_pairs([*data, *skies], pairs).gradient
    return {"mixed": 4 * pair_spectra(mixed, mixed)}


def stored_spectra(dataset: xr.Dataset, numbers: Iterable[int]) -> FloatArray:
    return np.asarray(dataset["cl_cmb"].sel(realization=list(numbers)).values)


def skies_again(chain: Chain, numbers: Sequence[int], stored: FloatArray | None) -> Filtered:
    """The filtered skies of these numbers. Files that no longer give the `stored` spectra are refused."""
    skies = chain.through_filter(chain.data(numbers))
    if stored is not None and not chain.fixed.plan.source.draws_skies:
        for number, sky, spectra in zip(numbers, skies.observed, stored, strict=True):
            # Rounding may move a few multipoles, and another sky moves nearly all.
            if np.isclose(cmb_spectra(sky)[:3, 2:], spectra[:3, 2:], rtol=1e-3, atol=0).mean() < 0.99:
                raise InputError(
                    f"The file of sky {number} has changed since the store was made. "
                    "The campaign's `lenssim run` command brings the store up to date."
                )
    return skies.filtered
