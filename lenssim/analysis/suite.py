"""Null and consistency tests. Each sets band powers of a user's sky among the same of a campaign's skies."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath

import numpy as np
import xarray as xr

from lenssim.analysis.chi_squared import ptes_among, searched_ptes, skies_needed
from lenssim.arrays import BoolArray, FloatArray
from lenssim.campaign.effects import Stage
from lenssim.campaign.settings import effect_of
from lenssim.files.parsing import flattened

# The chance that any test of a correct sky is called failed.
FALSE_ALARMS = 0.01
CURL = "curl"
# Band powers that differ by less than this share of their scatter differ by rounding.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class NullTest:
    """`rows` is (1 + sky, band), with the user's sky first; it has no band if `obstacle` says why there is no test.

    A band that is the same in all the store's skies is not tested.
    """

    name: str
    kind: str  # "curl", "variant", "null map", or an add-on's own
    meaning: str
    suspects: str
    rows: FloatArray
    obstacle: str = ""

    @cached_property
    def used(self) -> BoolArray:
        return np.asarray(self.rows[1:].std(axis=0) > 0)

    @cached_property
    def why_not(self) -> str:
        """Empty if the test can be made."""
        skies, bands = len(self.rows) - 1, int(self.used.sum())
        if self.obstacle or not bands:
            return self.obstacle or "There is nothing to test: these band powers are the same in every sky."
        if skies < skies_needed(bands):
            return too_few_skies(skies, bands)
        return ""

    @cached_property
    def ptes(self) -> FloatArray:
        """The PTE of each row among the others, or NaN if the test cannot be made."""
        return np.full(len(self.rows), np.nan) if self.why_not else ptes_among(self.rows[:, self.used])


def too_few_skies(skies: int, bands: int) -> str:
    return (
        f"Too few skies: {bands} bands need {skies_needed(bands)}, and the campaign has {skies}. "
        "Run it further, or give fewer bands."
    )


def curl_test(estimator: str, rows: FloatArray, obstacle: str = "") -> NullTest:
    suspects = "a rotation of the image, as from pointing errors, or noise that is not as simulated"
    return NullTest(CURL, "curl", f"The curl of {estimator}, which lenses do not make", suspects, rows, obstacle)


def null_map_test(name: str, estimator: str, rows: FloatArray, how: str = "") -> NullTest:
    """`how` says in a few words what makes the test independent of the noise model, if anything does."""
    suspects = "signal left in the null map, or noise that is not as simulated"
    meaning = f"{estimator} of a null map, against noise alone" + (f"; {how}" if how else "")
    return NullTest(name, "null map", meaning, suspects, rows)


def difference(variant: FloatArray, baseline: FloatArray) -> FloatArray:
    """A variant's band powers less the baseline's, (1 + sky, band); 0 where they agree, or one has no response."""
    baseline = baseline[:, : variant.shape[1]]
    apart = (variant - baseline)[1:].std(axis=0)
    scatters = (variant[1:].std(axis=0), baseline[1:].std(axis=0))
    return np.where((np.minimum(*scatters) > 0) & (apart > _ROUNDING * scatters[1]), variant - baseline, 0)


def variant_test(name: str, compared: str, changed: dict[str, str], rows: FloatArray, obstacle: str = "") -> NullTest:
    """`compared` says which band powers were subtracted, and `changed` gives the variant's own settings."""
    suspects = dict.fromkeys(effect.suspects for key in changed if (effect := effect_of(key)) and effect.suspects)
    settings = "; ".join(f"{key.split('.', 1)[-1]} = {value}" for key, value in changed.items())
    meaning = f"{compared}, with {settings}" if settings else compared
    return NullTest(name, "variant", meaning, "; or ".join(suspects) or "what the variant changes", rows, obstacle)


def changed_settings(variant: xr.Dataset, baseline: xr.Dataset) -> dict[str, str]:
    """The settings by which a variant's estimates differ from the baseline's, with its values in short words."""
    new, old = (flattened(json.loads(dataset.attrs["campaign"])) for dataset in (variant, baseline))
    effects = {key: effect_of(key) for key in new | old if new.get(key) != old.get(key) and "." in key}
    keys = [
        key for key, effect in effects.items() if effect and effect.stage <= Stage.ESTIMATOR and not effect.only_rounds
    ]
    return {key: _in_words(key, new.get(key)) for key in keys}


def suite_dataset(tests: Sequence[NullTest], bands: int) -> xr.Dataset:
    """Each test's band powers less the skies' mean, with their covariance and PTE, and the PTE of all together."""
    deviation = np.full((len(tests), bands), np.nan)
    covariance = np.full((len(tests), bands, bands), np.nan)
    for index, test in enumerate(tests):
        used = np.flatnonzero(test.used)
        data, skies = test.rows[0, used], test.rows[1:, used]
        if len(used):
            deviation[index, used] = data - skies.mean(axis=0)
            covariance[index][np.ix_(used, used)] = np.cov(skies.T) * (1 + 1 / len(skies))
    ptes, searched = np.array([test.ptes[0] for test in tests], float), np.full(len(tests), np.nan)
    made, failed = np.isfinite(ptes), np.zeros(len(tests), bool)
    if made.any():
        every = np.array([test.ptes for test in tests if not test.why_not])
        searched[made] = searched_ptes(every)
        # Bands with few modes have longer tails than F has, so the skies' own PTEs must bear a failure out.
        failed = (ptes < FALSE_ALARMS / made.sum()) & (searched <= max(FALSE_ALARMS, 1 / every.shape[1]))
    variables = {
        "null_power": (("test", "band"), deviation, "band power of a test, less its mean over the skies"),
        "null_covariance": (("test", "band", "other_band"), covariance, "covariance of null_power"),
        "pte": (("test",), ptes, "probability to exceed the test's chi squared"),
        "failed": (("test",), failed, "whether the PTE is too low for chance"),
        "suite_pte": ((), searched[made].min() if made.any() else np.nan, "PTE of the least PTE"),
    }
    texts = {
        "test": [test.name for test in tests],
        "kind": [test.kind for test in tests],
        "meaning": [test.meaning for test in tests],
        "suspects": [test.suspects for test in tests],
        "why_not": [test.why_not for test in tests],
    }
    return xr.Dataset(
        {name: (dimensions, x, {"long_name": meaning}) for name, (dimensions, x, meaning) in variables.items()},
        {name: ("test", np.array(values, str)) for name, values in texts.items()},
    )


def _in_words(key: str, value: object) -> str:
    if isinstance(value, list):
        return ", ".join(_in_words("file", x["file"]) if isinstance(x, dict) else str(x) for x in value)
    return "none" if value is None else PurePath(str(value)).name if key.endswith("file") else str(value)
