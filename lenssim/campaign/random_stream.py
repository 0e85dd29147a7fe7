"""Whether NumPy still draws the numbers that a store's skies were made from."""

import json
from collections.abc import Mapping
from typing import Any

from lenssim.campaign.upgrade import recorded_stream
from lenssim.errors import InputError
from lenssim.sky.gaussian import stream_sample


def require_same_stream(attributes: Mapping[str, Any]) -> None:
    """Refuse to draw skies for a store whose seeds would give other numbers here."""
    if (sample := stream_sample()) != recorded_stream(attributes):
        raise InputError(
            f"This NumPy draws other random numbers than the one that made the store ({sample}, and not "
            f"{recorded_stream(attributes)}), so no sky can be added or made again. What is stored stays valid. "
            f"Install numpy=={json.loads(attributes['versions'])['numpy']}, or run a new campaign."
        )
