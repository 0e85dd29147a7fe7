"""A smooth curve through noisy points, which fades to zero where they say nothing."""

import numpy as np

from lenssim.arrays import FloatArray

# The sizes that the true curve may have: from none to a half.
_SIZES = np.append(0, np.geomspace(1e-3, 0.5, 28))
# A curve is drawn only if it makes the points this much likelier than no curve does, in twice the logarithm: 2σ.
_EVIDENCE = 4.0
_LEAST_VARIANCE = 1e-10


def smooth_curve(x: FloatArray, values: FloatArray, variances: FloatArray, at: FloatArray) -> FloatArray:
    """The curve's values `at` other x: the Wiener filter for a curve that is correlated over one unit of x.

    The size of the curve is the one under which the points are likeliest.
    """

    def correlation(others: FloatArray) -> FloatArray:
        return np.asarray(np.exp(-((others[:, None] - x) ** 2) / 2))

    covariances = [size**2 * correlation(x) + np.diag(variances + _LEAST_VARIANCE) for size in _SIZES]
    misfits = np.array([values @ np.linalg.solve(each, values) + np.linalg.slogdet(each)[1] for each in covariances])
    misfits[0] -= _EVIDENCE
    best = misfits.argmin()
    return np.asarray(_SIZES[best] ** 2 * correlation(at) @ np.linalg.solve(covariances[best], values))
