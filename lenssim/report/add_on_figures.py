"""What the pages ask of an add-on."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import xarray as xr
from matplotlib.figure import Figure

from lenssim.analysis.bands import Edges
from lenssim.campaign.add_ons import Hooks
from lenssim.campaign.variables import Fixed
from lenssim.validation.checks import Kind


class Card(NamedTuple):
    title: str
    caption: str
    figure: Figure
    failed: bool = False


class FigureHooks(Hooks):
    """An add-on's figures."""

    module = "figures"
    captions: ClassVar[Mapping[str, tuple[str, str]]]  # the title and the caption of each figure, by its name
    by_band: ClassVar[Mapping[str, tuple[Kind, str]]] = {}  # the kind of check and the axis's label, by the same

    def of_campaign(self, dataset: xr.Dataset, fixed: Fixed, bands: Edges) -> dict[str, Figure]:
        """The figures of a campaign that has the add-on, by name, apart from those `by_band`."""
        return {}

    def of_measurement(self, measurement: xr.Dataset) -> list[Card]:
        return []
