"""How another pipeline's estimates compare with ours on the same skies. These are measured, and never judged."""

from collections.abc import Iterator, Sequence

import numpy as np

from lenssim.analysis.bands import Bands, Edges
from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.validation.checks import Check, Kind
from lenssim.validation.probe import Values

# Below this, a response is a fault or nothing at all, and no unit to measure noise in.
_LEAST_RESPONSE = 0.1


class ComparisonTally:
    """The correlation of one estimator with ours, and its noise over ours, with jackknife errors.

    Noise is the power of all in an estimate that is not φ, which includes N1 and any mean field.
    """

    def __init__(self, fixed: Fixed, name: str, edges: Edges) -> None:
        self._fixed, self._name, self._row = fixed, name, fixed.names.index(name)
        variance = fixed.variance[self._row]
        self._bands, self._samples = Bands.of(inverse(variance), variance, edges), list[FloatArray]()

    def add(self, values: Values) -> None:
        row, response = self._row, self._fixed.response_expected[self._row]
        spectra = (
            values["cl_lensed"][:, row, row],
            values["cl_reference"][:, row],
            values["cl_with_reference"][:, row],
            response * values["cl_cross"][:, row],
            response * values["cl_reference_cross"][:, row],
            response**2 * values["cl_input"],
        )
        self._samples.append(np.stack([self._bands(spectrum) for spectrum in spectra], axis=1))

    def checks(self, responses: Sequence[Check]) -> Iterator[Check]:
        """`responses` are the campaign's checks so far, which tell how its normalization differs from ours."""
        overall = {c.kind: c for c in responses if c.overall and c.estimator == self._name}
        samples = np.concatenate(self._samples)
        if len(samples) < 3 or Kind.RESPONSE not in overall:
            return
        response = overall[Kind.RESPONSE]  # its measured value would add a scatter, so it serves only where it fails
        gain = response.value if response.status == "failed" else response.expected
        gain /= overall[Kind.REFERENCE_RESPONSE].expected
        gain = gain if abs(gain) > _LEAST_RESPONSE else 1.0
        theirs, ours, both, their_cross, our_cross, signal = np.moveaxis(samples.sum(axis=0) - samples, 1, 0)
        with np.errstate(all="ignore"):
            their_noise = theirs / gain**2 - 2 * their_cross / gain + signal
            leaving_one_out = {
                Kind.CORRELATION: both / np.sqrt(theirs * ours),
                Kind.NOISE_RATIO: their_noise / (ours - 2 * our_cross + signal),
            }
        for kind, found in leaving_one_out.items():
            values, errors = found.mean(axis=0).tolist(), (found.std(axis=0) * (len(found) - 1) ** 0.5).tolist()
            for band, limits in enumerate(self._bands.limits):
                last = band == len(values) - 1
                yield Check(kind, self._name, *limits, last, values[band], 1.0, errors[band], 1.0, "measured")
