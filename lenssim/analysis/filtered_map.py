"""A user's map behind a campaign's optimal filter."""

import logging
from pathlib import Path

import xarray as xr

from lenssim.arrays import ComplexArray
from lenssim.campaign.expected import filter_nside
from lenssim.campaign.plan import plan_of
from lenssim.errors import InputError
from lenssim.files.sky import MapOptions, UserSky
from lenssim.simulation.optimal import OptimalSkies, reporting
from lenssim.sphere.healpix import nside_of
from lenssim.sphere.transforms import make_transform

log = logging.getLogger(__name__)


def filtered_map(path: Path, sky: UserSky, fixed: xr.Dataset, options: MapOptions) -> ComplexArray:
    """(3, nalm), as the campaign's estimators take it. `sky` must have been read with `keep_maps`."""
    plan, ours = plan_of(fixed), filter_nside(fixed)
    if sky.maps is None or not sky.polarized:
        raise InputError(
            f"{path} has {sky.description}, but this store's optimal filter works on HEALPix maps of T, Q and U "
            'together. Give those, or use a store with reconstruction.filter = "diagonal".'
        )
    if options.pixel_window:
        raise InputError("The optimal filter cannot undo a pixel window first. Fold it into experiment.beam.")
    if (nside := nside_of(sky.maps)) < ours:
        raise InputError(
            f"{path} has nside {nside}, and the store's skies {ours}, so their masks and mean fields would differ. "
            "Give a finer map, or run the campaign with a mask and a depth map at the map's nside."
        )
    if nside > ours:
        log.info("The store's skies have nside %d, so the mask's edges, and its mean field, differ slightly", ours)
    shown = [0]

    def progress(fraction: float) -> None:
        if (tenths := int(10 * fraction)) > shown[0]:
            shown[0] = tenths
            log.info("Filtering the map: %d%%", 10 * tenths)

    transform = make_transform(plan.transform, options.threads)
    with reporting(progress, 1):
        return OptimalSkies(plan, fixed, transform, options.threads, nside).of_maps(sky.maps)
