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
from lenssim.simulation.stages import Filtered, FilteredSkies
from lenssim.sky.gaussian import Family
from lenssim.sphere.alm import pair_spectra
from lenssim.sphere.pairs import SkyPair

Rows = dict[str, FloatArray]
# Takes the chain, the numbers and the stored cl_cmb of those; and by keyword any arrays, such as the user's sky.
Remake = Callable[..., Rows]


def estimates_again(chain: Chain, numbers: Sequence[int], stored: FloatArray) -> ComplexArray:
    """Our estimates of the store's skies, (sky, estimator, nalm). With MAP, each sky is solved again."""
    return chain.our_estimates(_checked_skies(chain, numbers, stored), numbers).gradient


def own_power(chain: Chain, numbers: Sequence[int], stored: FloatArray) -> Rows:
    """The CMB spectra behind the filter, (sky, spectrum, l), and any curl estimates' power, (sky, estimator, L)."""
    skies = skies_again(chain, numbers, stored)
    rows = {"spectra": np.array([cmb_spectra(sky) for sky in skies])}
    if chain.fixed.plan.estimator.curl:
        curl = np.asarray(chain.ours(skies, numbers, curl=True).curl)
        rows["curl"] = pair_spectra(curl, curl)
    return rows


def noise_power(chain: Chain, numbers: Sequence[int], stored: FloatArray) -> Rows:
    """The estimates' power on noise alone. It is the partners' noise: a null map's is independent of its coadd's."""
    estimates = chain.ours(Filtered(chain.noise(numbers, Family.PARTNER)), numbers).gradient
    return {"noise": pair_spectra(estimates, estimates)}


def mixed_power(chain: Chain, numbers: Sequence[int], stored: FloatArray | None, data: ComplexArray) -> Rows:
    """4 q(d, S)² of the user's sky d with each sky S, (sky, estimator, L): the term of RDN0 that follows the data.

    q(d, S) has one leg on each sky. `data` is that one sky, or another for each S.
    """
    return {"mixed": mixed_with(chain, data, skies_again(chain, numbers, stored))}


def mixed_with(chain: Chain, data: ComplexArray, skies: ComplexArray) -> FloatArray:
    """4 q(d, S)², (sky, estimator, L), for filtered skies S and for one filtered sky d, or one for each."""
    pairs = [SkyPair(row % len(data), len(data) + row, curl=False) for row in range(len(skies))]
    mixed = chain.ours.on_pairs([*data, *skies], pairs).gradient
    return 4 * pair_spectra(mixed, mixed)


def stored_spectra(dataset: xr.Dataset, numbers: Iterable[int]) -> FloatArray:
    return np.asarray(dataset["cl_cmb"].sel(realization=list(numbers)).values)


def skies_again(chain: Chain, numbers: Sequence[int], stored: FloatArray | None) -> Filtered:
    """The filtered skies of these numbers. Files that no longer give the `stored` spectra are refused."""
    return _checked_skies(chain, numbers, stored).filtered


def _checked_skies(chain: Chain, numbers: Sequence[int], stored: FloatArray | None) -> FilteredSkies:
    skies = chain.through_filter(chain.data(numbers))
    if stored is not None and not chain.fixed.plan.source.draws_skies:
        for number, sky, spectra in zip(numbers, skies.observed, stored, strict=True):
            # Rounding may move a few multipoles, and another sky moves nearly all.
            if np.isclose(cmb_spectra(sky)[:3, 2:], spectra[:3, 2:], rtol=1e-3, atol=0).mean() < 0.99:
                raise InputError(
                    f"The file of sky {number} has changed since the store was made. "
                    "The campaign's `lenssim run` command brings the store up to date."
                )
    return skies
