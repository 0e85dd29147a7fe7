"""The stages that a sky goes through, and what they hand to each other. `chain.py` joins them.

source → data → filter → observed and filtered skies → estimator → estimates → measurements
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, NewType, Protocol

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.estimators.reconstructor import Estimates
from lenssim.sky.gaussian import Family, Stream

if TYPE_CHECKING:
    from lenssim.files.sky import UserSky  # healpy and astropy are slow to import

Cache = dict[Hashable, Any]  # results that the analyses of one task share
Progress = Callable[[float], None]  # gets the fraction of a task that is done

# Skies (n, 3, nalm) for our estimators, whose own filter in l turns them into the inverse-variance filtered X̄.
# For TT_CLEANED they have a fourth row: see theory/channels.py.
Filtered = NewType("Filtered", ComplexArray)


class Simulated(NamedTuple):
    """True skies, (n, 3, nalm), that are yet to be observed, and the stream of each one's noise.

    Without a `signal`, the noise is observed alone. A filter may overwrite the signal. Any `changes`,
    (n, channel, 3, nalm), are added to the sky that each channel sees.
    """

    signal: ComplexArray | None
    noise: Sequence[Stream]
    changes: ComplexArray | None = None


class Recorded(NamedTuple):
    """Skies that hold their beam and noise already. Each is the sum of the files in its entry."""

    skies: Iterable[Sequence["UserSky"]]


Data = Simulated | Recorded


class SplitNoise(NamedTuple):
    """The noise of one realization's splits. Each split less the coadd is `scale` times its noise less their mean.

    That mean has `weights`, or else is the plain one.
    """

    data: Data
    scale: float = 1.0
    weights: FloatArray | None = None


class SplitOffsets(NamedTuple):
    """One sky's splits less their coadd, (split, 3, nalm), and the weight of each split in the coadd."""

    offsets: ComplexArray
    weights: FloatArray


class SkySource(Protocol):
    """Gives skies and their potentials by number, in the plan's precision."""

    def potentials(self, numbers: Sequence[int], family: Family = ...) -> ComplexArray:
        """φ as (n, nalm), up to the sky's lmax_phi."""

    def data(
        self,
        numbers: Sequence[int],
        family: Family = ...,
        phi: ComplexArray | None = None,
        *,
        paired: bool = False,
        cache: Cache | None = None,
    ) -> Data:
        """The skies, lensed by `phi` or else by their own potentials. If `paired`, those lensed by −φ follow them.

        Drawn skies are looked for in the `cache`, and kept there.
        """

    def noise(self, numbers: Sequence[int], family: Family = ...) -> Data:
        """The part of those skies that is noise."""

    def split_noise(self, number: int, splits: int) -> SplitNoise: ...


class FilteredSkies(Protocol):
    """Skies as a filter sees them. Either form may be computed only when it is asked for."""

    @property
    def observed(self) -> ComplexArray:
        """T, E and B as (n, 3, nalm), with the noise and the mask, and with the beam undone."""

    @property
    def filtered(self) -> Filtered: ...

    def maps(self) -> Iterator[FloatArray]:
        """T, Q and U of each sky on HEALPix pixels, with the beam. Only a filter that works on pixels has them."""


class Filter(Protocol):
    """Observes data, in the way that its weighting needs, and weights them."""

    nside: int | None  # of the pixels that it works on, if it needs pixels

    def __call__(self, data: Data) -> FilteredSkies: ...

    def as_files(self, data: Simulated, nside: int | None) -> Iterable[ComplexArray | FloatArray]:
        """Each observed sky with its beam, as T, E, B or as maps of T, Q, U: what is read back as `Recorded`."""

    def responses(self, numbers: Sequence[int], ours: "Estimator", mean_field: ComplexArray | float) -> FloatArray:
        """A sample of our estimators' response for each realization, (n, estimator, L).

        Taking `mean_field` from the estimates lessens the scatter, and changes no mean.
        """

    def seconds_for_a_sky(self) -> float:
        """The processor time that filtering adds to observing."""


class Estimator(Protocol):
    def input(self, filter_skies: Callable[[], FilteredSkies]) -> ComplexArray:
        """The skies in the form that it takes, which is linear in them. One that takes none does not filter any."""

    def __call__(self, skies: ComplexArray, numbers: Sequence[int], *, curl: bool = False) -> Estimates:
        """The estimates from its `input`. `numbers` gives the realization of each sky."""


def in_parts(progress: Progress, shares: Sequence[float]) -> Iterator[Progress]:
    """For each part of a job in turn, a way to report the fraction of that part that is done.

    A part is reported as finished when the next one is asked for.
    """

    def report(done: float, share: float, fraction: float) -> None:
        progress((done + fraction * share) / sum(shares))

    for part, share in enumerate(shares):
        yield partial(report, sum(shares[:part]), share)
        report(sum(shares[:part]), share, 1)


_listener: ContextVar[Progress | None] = ContextVar("listener", default=None)


@contextmanager
def reporting(progress: Progress, skies: float) -> Iterator[None]:
    """Within this, a filter's solves report how far they are through so many skies."""
    solved = 0.0

    def advance(share: float) -> None:
        nonlocal solved
        solved += share
        progress(min(1, solved / skies))

    token = _listener.set(advance)
    try:
        yield
    finally:
        _listener.reset(token)


def report_solved(skies: float) -> None:
    """Tell whoever listens that the work of so many more skies is done."""
    if listener := _listener.get():
        listener(skies)


class Work(NamedTuple):
    """How many skies are lensed or read, filtered and reconstructed."""

    made: float = 0
    filtered: float = 0
    reconstructed: float = 0
