"""What the attributes of an older store lack, and what stands for it.

A dataset may come from xarray and never pass through lenssim's own opening, so each reader of an attribute asks here.
What is missing from a store's files is made up for where they are read: in `store/record.py` and `store/stamps.py`.
"""

import json
from collections.abc import Mapping
from typing import Any

from lenssim.theory.cuts import POLE_TO_POLE

# NumPy 2.0 to 2.4 give this sample, and so did whichever made a store that records none.
_SAMPLE_OF_OLDER_STORES = "-2.780066 0.382166 5 322"


def recorded_settings(record: str) -> dict[str, Any]:
    """The settings in a store's attribute `campaign`, with those that older releases left unsaid."""
    settings: dict[str, Any] = json.loads(record)
    if "simulations" in settings:  # they do not say whether their sky.lmax was given or is the default
        settings["simulations"].setdefault("band_limits_known", False)
    if "ky" in (cut := settings["experiment"].get("fourier_cut", {})):  # they cut from pole to pole, with any mask
        cut.setdefault("latitudes", POLE_TO_POLE)
    return settings


def recorded_stream(attributes: Mapping[str, Any]) -> str:
    """The sample of the random stream that a dataset's attributes record."""
    return str(attributes.get("random_stream", _SAMPLE_OF_OLDER_STORES))


def records_observed_skies(attributes: Mapping[str, Any]) -> bool:
    """Whether cl_cmb, and the skies for a user's function, are from before any optimal filter, as they are now."""
    return "observed_skies" in attributes
