"""Tables of results, as rows of plain text that the terminal and the page both show."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from lenssim.campaign.add_ons import Hooks, hooks_of
from lenssim.campaign.settings import ADD_ONS
from lenssim.validation.checks import LIMITS, RESPONSES, Check, Kind
from lenssim.validation.verdict import Validation

FAILED = " ✗"
LEGEND = "1.003(12) means 1.003 ± 0.012, and a value in brackets is measured, not judged"
_COLUMNS_AT_MOST = 6
# These are shown whole, and not less theory.
_SHOWN_WHOLE = (*RESPONSES, Kind.HELD_OUT_RESPONSE, Kind.REFERENCE_RESPONSE, Kind.NOISE_RATIO, Kind.MAP_CORRELATION)

_TITLES = {
    Kind.RESPONSE: "Response: ⟨estimate × φ⟩ / ⟨φ × φ⟩",
    Kind.PAIRED_RESPONSE: "Paired response: half the difference for +φ and −φ",
    Kind.HELD_OUT_RESPONSE: "Response of the second half, corrected by the first",
    Kind.REFERENCE_RESPONSE: "Response of our own estimate on the same skies",
    Kind.CORRELATION: "Correlation of the pipeline's estimates with ours",
    Kind.NOISE_RATIO: "The pipeline's noise over ours",
    Kind.NOISE: "Noise: control sky / N_L",
    Kind.COVARIANCE: "Covariance: control sky − N_L, as a correlation coefficient",
    Kind.CMB_SPECTRUM: "CMB spectra / theory (TE: the difference, as a correlation coefficient)",
    Kind.CMB_PARITY: "EB and TB of the skies, as correlation coefficients",
    Kind.INPUT_SPECTRUM: "Spectrum of the files' potentials / the campaign's",
    Kind.CURL_NULL: "Curl null: ⟨curl estimate × φ⟩ / ⟨φ × φ⟩",
    Kind.CURL_NOISE: "Curl noise: control sky / N_L",
    Kind.CURL_RESPONSE: "Slope of the pipeline's curl on ours",
    Kind.POWER: "Power on the lensed sky / (signal + N0 + N1)",
    Kind.EXCESS: "Lensed-sky excess: (estimate − φ)² / N_L, raised by N1 and terms in φ⁴",
    Kind.BAND_POWER: "Debiased band power / input, corrected by the other half",
    Kind.CROSS_ONLY_POWER: "The same from the splits' cross-only power",
    Kind.PIPELINE_POWER: "The pipeline's debiased power / that of each sky's own φ",
    Kind.MAP_CHI_SQUARED: "MAP: χ² at the true φ, for each datum",
    Kind.MAP_ADJOINT: "MAP: the largest relative error of the adjoint of lensing",
    Kind.MAP_GRADIENT: "MAP: the largest gradient at a result, over the map's size",
    Kind.MAP_CORRELATION: "MAP: squared correlation with φ",
    Kind.WORST_MODE: "Unbiasedness at fixed φ: the worst single mode, in standard errors",
    Kind.MODE_PATTERN: "Unbiasedness at fixed φ: a pattern common to both halves, in standard errors",
}


@dataclass(frozen=True)
class TextTable:
    title: str
    header: list[str]
    rows: list[list[str]]


class TableHooks(Hooks):
    """An add-on's tables and lines of text. Every add-on is asked, and gives none where it has no results."""

    module = "tables"
    titles: ClassVar[Mapping[Kind, str]]  # of the table for each of its kinds of check

    def brief_lines(self, result: Validation) -> list[str]:
        """The lines below the brief form of a verdict."""
        return []

    def of_forecast(self, theory: xr.Dataset) -> list[TextTable]:
        return []

    def of_measurement(self, measurement: xr.Dataset) -> list[TextTable]:
        return []


def brief_table(result: Validation) -> TextTable:
    """A row for each estimator: its overall response and noise beside theory, and its own verdict."""
    overall = {(check.kind, check.subject): check for check in result.checks if check.overall}

    def row(name: str) -> list[str]:
        response = overall.get((Kind.PAIRED_RESPONSE, name)) or overall.get((Kind.RESPONSE, name))
        noise = overall.get((Kind.NOISE, name))
        expected = f"{response.expected:.3f}" if response else ""
        return [
            name,
            _cell(response) if response else "",
            expected,
            _cell(noise) if noise else "",
            result.estimators[name],
        ]

    header = ["estimator", "response", "expected", "noise / theory", "verdict"]
    return TextTable("", header, [row(name) for name in result.estimators])


def check_tables(result: Validation) -> Iterator[TextTable]:
    """One table for each kind of check, with bands down and subjects across."""
    titles = dict(_TITLES)
    for add_on in hooks_of(TableHooks, ADD_ONS):
        titles |= add_on.titles
    for kind, title in titles.items():
        checks = [check for check in result.checks if check.kind == kind]
        if any(check.status != "measured" for check in checks):
            yield from _tables(title, checks, _marked_cell)
        else:
            yield from _tables(f"{title} (measured, not judged)", checks, _cell)
        last = kind == Kind.PAIRED_RESPONSE or not any(check.kind == Kind.PAIRED_RESPONSE for check in result.checks)
        if (
            kind in (Kind.RESPONSE, Kind.PAIRED_RESPONSE)
            and last
            and any(c.lowest != 1 or c.highest != 1 for c in checks)
        ):
            yield from _tables("Expected response, with any allowance for theory", checks, _expected_cell)
        if kind == Kind.MAP_CORRELATION:
            yield from _tables(
                "The forecast's, and the range that theory leaves",
                checks,
                lambda check: f"{check.expected:.3f} ({check.lowest:.3f}–{check.highest:.3f})",
            )
        if kind == Kind.POWER:
            yield from _tables(
                "Allowance for the flat-sky N1 and higher orders", checks, lambda check: f"±{check.allowance:.4f}"
            )
    if single := [check for check in result.checks if check.kind not in titles and check.kind in LIMITS]:
        yield _comparison_table(single)
    if result.precision:
        rows = [[family, f"{error:.2%}"] for family, error in result.precision.items()]
        yield TextTable("The largest overall error in each family of checks", ["family", "error"], rows)
    if result.estimators:
        yield TextTable("Each estimator alone", list(result.estimators), [list(result.estimators.values())])


def _comparison_table(checks: list[Check]) -> TextTable:
    """The checks that have no bands, with kinds down and estimators across."""
    cells = {(check.kind, check.subject): _cell(check) for check in checks}
    kinds, names = (list(dict.fromkeys(keys)) for keys in zip(*cells, strict=True))
    rows = [[str(kind), *(cells.get((kind, name), "") for name in names)] for kind in kinds]
    return TextTable("The pipeline's results beside ours, each at its worst", ["check", *names], rows)


def _tables(title: str, checks: list[Check], cell: Callable[[Check], str]) -> Iterator[TextTable]:
    subjects = sorted(dict.fromkeys(c.subject for c in checks), key=lambda subject: subject.endswith("(second half)"))
    width = _COLUMNS_AT_MOST if len(subjects) % 5 else 5
    bands = [label for *_, label in sorted({(c.overall, 0 if c.overall else c.lmin, _band(c)) for c in checks})]
    cells = {(_band(check), check.subject): cell(check) for check in checks}
    for start in range(0, len(subjects), width):
        shown = subjects[start : start + width]
        rows = [[band, *(cells.get((band, subject), "") for subject in shown)] for band in bands]
        yield TextTable("" if start else title, [checks[0].symbol, *shown], [row for row in rows if any(row[1:])])


def _marked_cell(check: Check) -> str:
    return f"[{_cell(check)}]" if check.status == "measured" else _cell(check)


def _expected_cell(check: Check) -> str:
    if check.highest - check.lowest > 2 * check.allowance + 5e-5:
        return f"{check.lowest:.4f}–{check.highest:.4f}"
    return f"{check.expected:.4f}" + (f"±{check.allowance:.4f}" if check.allowance > 5e-5 else "")


def _band(check: Check) -> str:
    return "overall" if check.overall else f"{check.lmin}–{check.lmax}"


def _cell(check: Check) -> str:
    """1.003(12) is 1.003 ± 0.012."""
    value = check.value if check.expected == 1 or check.kind in _SHOWN_WHOLE else check.value - check.expected
    mark = FAILED if check.status == "failed" else ""
    if check.kind in (Kind.WORST_MODE, Kind.MODE_PATTERN):
        return f"{value:+.1f}{mark}"
    if not 0 < check.error < np.inf:
        return f"{value:.3f}{mark}"
    digits = int(np.clip(1 - np.floor(np.log10(check.error)), 0, 4))
    return f"{value:.{digits}f}({max(1, round(check.error * 10**digits))}){mark}"


def failure_lines(result: Validation, most: int = 10) -> list[str]:
    lines = [
        f"{check.name}: {check.value:.4f} ± {check.error:.4f}, expected {check.expected:.4f} (p = {check.p_value:.1e})"
        if check.error
        else check.name
        for check in result.failures
    ]
    return lines if len(lines) <= most else [*lines[:most], f"and {len(lines) - most} more"]
