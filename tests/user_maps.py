"""A user's map through a store, in the test's own process."""

from lenssim.analysis.sky_powers import MapRequest
from lenssim.analysis.user_map import reconstruct_request
from lenssim.execution.remaking import SkyRemaker


def reconstruct_with_store(path, dataset, options, rdn0_skies, edges=None):
    return reconstruct_request(dataset, MapRequest(path, options, edges, rdn0_skies), SkyRemaker())
