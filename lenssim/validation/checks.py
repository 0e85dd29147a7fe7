"""One comparison with theory."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Check:
    """`overall` marks the one that covers all the bands of its kind and subject.

    `error` is statistical, and `allowance` is how far off `expected` may be. The p-value is that of the distance to the
    values that theory accepts, `lowest` to `highest`.
    """

    kind: str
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

    @property
    def symbol(self) -> str:
        return "l" if self.kind == "CMB spectrum" else "L"

    @property
    def name(self) -> str:
        return f"{self.kind} {self.subject}" + (f", {self.symbol} = {self.lmin}–{self.lmax}" if self.lmax else "")
