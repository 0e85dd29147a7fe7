"""The skies' EB and TB, which parity makes 0."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lenssim.campaign.variables import Fixed
from lenssim.simulation.residual import mode_counts, octaves
from lenssim.validation.checks import Kind
from lenssim.validation.findings import Finding, Rank, in_range
from lenssim.validation.probe import Values
from lenssim.validation.statistics import Moments
from lenssim.validation.tallies import MIN_MODES

_CAUSES = {
    "EB": "noise in E and B that is drawn with the same phases, or a wrong polarization angle",
    "TB": "noise in T and B that is drawn with the same phases, a wrong polarization angle, or T that leaks into B",
}


class ParityTally:
    """Judges each spectrum as a correlation coefficient, in octaves of l and overall."""

    def __init__(self, fixed: Fixed, tolerance: float) -> None:
        plan, self._moments = fixed.plan, Moments()
        self._limits = octaves(plan.multipoles.lmax)
        self._modes = mode_counts(self._limits) * fixed.sky_fraction
        # A mask alone makes no EB. With a cut or filled holes, or with one fixed lens, its handedness can.
        self._allowed = 0.0 if plan.filter.predicts_cmb or plan.filter.optimal else tolerance
        self._judged = not (plan.survey.uneven and plan.sky.fixed_potential)

    def add(self, values: Values) -> None:
        spectra = values["cmb_parity"]
        self._moments.add(np.concatenate([spectra, spectra @ self._modes[:, None] / self._modes.sum()], axis=-1))

    def findings(self) -> Iterator[Finding]:
        moments, limits = self._moments, [*self._limits, (2, self._limits[-1][1])]
        for (name, cause), means, errors in zip(_CAUSES.items(), moments.mean, moments.error, strict=True):
            for band, modes in enumerate([*self._modes, np.inf]):
                if modes < MIN_MODES:
                    continue
                check = in_range(
                    Kind.CMB_PARITY,
                    name,
                    means[band],
                    errors[band],
                    moments.count,
                    expected=0.0,
                    lowest=-self._allowed,
                    highest=self._allowed,
                    limits=limits[band],
                    overall=band == len(self._modes),
                )
                diagnosis = (
                    f"The skies' {name} is not 0: as a correlation it is {check.value:.3g} ± {check.error:.2g} at "
                    f"l = {check.lmin}–{check.lmax}. Likely cause: {cause}."
                )
                check = replace(check, estimator="", status="ok" if self._judged else "measured")
                yield Finding(check, diagnosis, Rank.SKIES)
