"""The partial sums of the mean field, which a store keeps only until both halves are whole.

They are chunks like those of `mean_field`, in a folder with no metadata. In older stores that folder is an array, which
stays.
"""

from typing import Any

from lenssim.store.location import Location
from lenssim.store.record import Metadata, array_of, read_metadata

SUMS = "mean_field_sum"


def sums_metadata(location: Location, path: str, groups: int) -> Metadata:
    """The metadata for so many sums at `path`, which ends in `SUMS`; empty if those of the mean field are lost."""
    metadata = read_metadata(location, path.removesuffix(SUMS) + "mean_field")
    return metadata and metadata | {"shape": [groups, *metadata["shape"][1:]]}


def sums_array(location: Location, groups: int) -> Any:
    """The sums of one analysis as a Zarr array, (group, estimator, mode)."""
    return array_of(location, SUMS, sums_metadata(location, SUMS, groups))


def discard_sums(location: Location) -> None:
    """Delete the sums of an analysis whose mean field is whole."""
    if SUMS in location.entries() and not read_metadata(location, SUMS):
        location.remove_folder(SUMS)
