"""How many skies the transforms work on at once, and the memory that this takes."""

import math

from lenssim.sphere.alm import alm_size

BUFFER_BYTES = 640 << 20
TWO_BANDS_BYTES = 512 << 20  # the most that a sweep takes in order to synthesize two bands at once, which saves 5%
# ducc0 multiplies maps on so many points at a time. It is the same for any batch, or rounding would depend on that.
PRODUCT_POINTS = 1 << 22

# The batched remapping keeps an oversampled copy of each sky of a group.
OVERSAMPLING = 1.5
_MEAN_ROW = 0.7  # the mean length of its rows over the equator's: 2/π, and a margin
_REMAPPED_BYTES, _MOST_REMAPPED = 2200 << 20, 8
_SOLVED_BYTES, _MOST_SOLVED = 0.9e9, 8
_WHOLE_MAP_BYTES = 0.6e9

HIGHEST_DENSE_LMAX = 64
LARGE_LMAX = 2048  # above it, memory limits a batch


def buffer_bytes(lmax: int) -> int:
    """The batched transform's work space in a campaign, kept in proportion to the skies that a worker holds."""
    return min(BUFFER_BYTES, 300 * max(lmax, 1000) ** 2)


def skies_in_a_batch(lmax: int) -> int:
    """How many skies an estimator takes together: 16, or fewer where those would take too much memory."""
    return 16 if lmax <= LARGE_LMAX else 8


def oversampled_bytes(lmax_sky: int) -> int:
    """What that copy of T, Q and U takes. Its rows shorten toward the poles."""
    return int(3 * 8 * _MEAN_ROW * OVERSAMPLING * (lmax_sky + 32) ** 2)


def skies_remapped_at_once(lmax_sky: int) -> int:
    return max(1, min(_MOST_REMAPPED, _REMAPPED_BYTES // oversampled_bytes(lmax_sky)))


def solved_bytes(lmax: int) -> int:
    """What each sky takes while the optimal filter solves for it."""
    return 10 * 3 * 8 * alm_size(lmax)


def dense_bytes(lmax: int) -> int:
    """What the optimal filter's whole matrix takes, if it may be held."""
    return 8 * (3 * (lmax + 1) ** 2) ** 2 if lmax <= HIGHEST_DENSE_LMAX else 0


def skies_solved_at_once(lmax: int) -> int:
    return min(_MOST_SOLVED, math.ceil(_SOLVED_BYTES / solved_bytes(lmax)))


def maps_held_at_once(points: int) -> int:
    """How many whole maps in single precision a survey's processing keeps in memory."""
    return int(_WHOLE_MAP_BYTES / (4 * points))


def whole_map_bytes(lmax: int, skies: int) -> int:
    """What those take for a batch: Q and U of the signal and of the noise, on the grid of a survey up to `lmax`."""
    points = (2.5 * lmax + 256) ** 2 / 2  # about those of `survey_grid`
    per_sky = 4
    maps = min(per_sky * skies, max(per_sky, maps_held_at_once(int(points))))
    return int(4 * points * (maps + per_sky))  # in single precision, with one sky's worth to spare
