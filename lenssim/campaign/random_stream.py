"""Whether NumPy still draws the numbers that a store's skies were made from."""

import json
from collections.abc import Mapping
from typing import Any

from lenssim.errors import InputError
from lenssim.sky.gaussian import stream_sample

# NumPy 2.0 to 2.4 give this sample, and so did whichever made a store that records none.
_SAMPLE_OF_OLDER_STORES = "-2.780066 0.382166 5 322"


def recorded_stream(attributes: Mapping[str, Any]) -> str:
    """The sample of the random stream that a dataset's attributes record."""
    return str(attributes.get("random_stream", _SAMPLE_OF_OLDER_STORES))


def require_same_stream(attributes: Mapping[str, Any]) -> None:
    """Refuse to draw skies for a store whose seeds would give other numbers here."""
    if (sample := stream_sample()) != recorded_stream(attributes):
        raise InputError(
            f"This NumPy draws other random numbers than the one that made the store ({sample}, and not "
            f"{recorded_stream(attributes)}), so no sky can be added or made again. What is stored stays valid. "
            f"Install numpy=={json.loads(attributes['versions'])['numpy']}, or run a new campaign."
        )
