"""Where a campaign's skies come from."""

from collections.abc import Sequence
from typing import Protocol

from lenssim.arrays import ComplexArray
from lenssim.sky.gaussian import Family


class SkySource(Protocol):
    """Yields skies and their potentials by number, in the plan's precision."""

    def potentials(self, numbers: Sequence[int], family: Family = ...) -> ComplexArray:
        """(n, nalm), up to the sky's lmax_phi."""

    def observed(
        self, numbers: Sequence[int], phi: ComplexArray, family: Family = ..., out: ComplexArray | None = None
    ) -> ComplexArray:
        """Lensed, observed and beam-deconvolved skies (n, 3, nalm). If `out` has 2n rows, those for −φ follow."""

    def noise(self, numbers: Sequence[int], family: Family = ..., split: int = 0) -> ComplexArray:
        """The part of `observed` that is noise. Each `split` from 1 gives another, independent draw of it."""
