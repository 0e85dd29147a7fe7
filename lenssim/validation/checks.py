"""One comparison with theory."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Literal

NOISE_LIMIT = 1.25  # by default, a pipeline may have so many times our noise


class Kind(StrEnum):
    """What a check compares. docs/verdict.md explains each."""

    RESPONSE = "response"
    PAIRED_RESPONSE = "paired response"
    HELD_OUT_RESPONSE = "held-out response"
    REFERENCE_RESPONSE = "reference response"
    CORRELATION = "correlation with ours"
    NOISE_RATIO = "noise over ours"
    BY_PLACE = "residual by place"
    NOISE_BY_PLACE = "residual power by place"
    BY_ORDER = "residual by M"
    SINGLE_L = "response at single L"
    PARITY_OF_L = "response by parity of L"
    RESIDUAL_WITH_CURL = "residual with our curl"
    RESIDUAL_WITH_PHI = "residual with the potential"
    FIXED_MAP = "mean residual"
    OUTLIER = "outlying sky"
    GAIN_SCATTER = "scatter of the gain"
    POWER_WITH_OURS = "power with ours"
    BELOW_2 = "power below L = 2"
    NOISE = "noise"
    COVARIANCE = "covariance"
    CMB_SPECTRUM = "CMB spectrum"
    CMB_PARITY = "CMB parity"
    INPUT_SPECTRUM = "input spectrum"
    CURL_NULL = "curl null"
    CURL_NOISE = "curl noise"
    CURL_RESPONSE = "curl over ours"
    CURL_NOISE_RATIO = "curl power over ours"
    CURL_WITH_PHI = "curl with our estimate"
    POWER = "power"
    EXCESS = "lensed-sky excess"
    BAND_POWER = "held-out band power"
    CROSS_ONLY_POWER = "cross-only band power"
    PIPELINE_POWER = "debiased power"
    BAND_POWER_WITH_OURS = "band powers with ours"
    TRACER_CROSS = "tracer cross-spectrum"
    TRACER_CORRECTION = "tracer correction"
    TRACER_MODEL = "tracer model"
    TRACER_POWER = "tracer power"
    TEMPLATE = "template"
    DELENSING = "delensing"
    MAP_CHI_SQUARED = "χ² at the true φ"
    MAP_ADJOINT = "adjoint of lensing"
    MAP_GRADIENT = "gradient at the result"
    MAP_CORRELATION = "squared correlation with φ"
    WORST_MODE = "worst mode"
    MODE_PATTERN = "mode pattern"
    DISTINCT = "distinct realizations"
    FINITE_THEORY = "finite theory"


RESPONSES = (Kind.RESPONSE, Kind.PAIRED_RESPONSE)
# These accept a range because right pipelines and surveys differ, and not because theory is rough. A wide one does not
# bar a pass, and is listed in its scope.
LIMITS = (
    *(Kind.NOISE_RATIO, Kind.EXCESS, Kind.BY_PLACE, Kind.NOISE_BY_PLACE, Kind.BY_ORDER, Kind.SINGLE_L),
    *(Kind.PARITY_OF_L, Kind.RESIDUAL_WITH_CURL, Kind.RESIDUAL_WITH_PHI, Kind.FIXED_MAP, Kind.OUTLIER),
    *(Kind.GAIN_SCATTER, Kind.POWER_WITH_OURS, Kind.BELOW_2, Kind.CMB_PARITY, Kind.CURL_RESPONSE),
    *(Kind.CURL_NOISE_RATIO, Kind.CURL_WITH_PHI, Kind.BAND_POWER_WITH_OURS, Kind.TRACER_CORRECTION),
    *(Kind.MAP_GRADIENT, Kind.MAP_ADJOINT),
)
# These say whether something is so, and have no relative error.
YES_OR_NO = (
    *(Kind.DISTINCT, Kind.FINITE_THEORY, Kind.WORST_MODE, Kind.MODE_PATTERN, Kind.DELENSING),
    *(Kind.BELOW_2, Kind.POWER_WITH_OURS, Kind.BAND_POWER_WITH_OURS, Kind.MAP_GRADIENT, Kind.MAP_ADJOINT),
)


class Answer(StrEnum):
    """The responses that are right."""

    OURS = "our expected one"
    ONE = "1"
    PREDICTED = "its prediction"


@dataclass(frozen=True)
class Check:
    """`overall` marks the one that covers all the bands of its kind and subject.

    `error` is statistical, and `allowance` is how far off `expected` may be. The p-value is that of the distance to the
    values that theory accepts, `lowest` to `highest`.
    """

    kind: Kind
    subject: str
    lmin: int
    lmax: int
    overall: bool
    value: float
    expected: float
    error: float
    p_value: float
    status: Literal["ok", "failed", "measured"] = "ok"
    allowance: float = 0.0
    lowest: float = 0.0
    highest: float = 0.0
    estimator: str = ""  # the one whose own verdict it counts for

    @property
    def reach(self) -> float:
        """How far from `expected` the range that is accepted goes."""
        return max(self.expected - self.lowest, self.highest - self.expected)

    @property
    def symbol(self) -> str:
        return "l" if self.kind in (Kind.CMB_SPECTRUM, Kind.CMB_PARITY, Kind.TEMPLATE, Kind.DELENSING) else "L"

    @property
    def name(self) -> str:
        return f"{self.kind} {self.subject}" + (f", {self.symbol} = {self.lmin}–{self.lmax}" if self.lmax else "")
