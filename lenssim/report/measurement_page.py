"""A measurement as one self-contained page for a collaboration, or as a PDF of its figures."""

import json
from pathlib import Path

import xarray as xr

from lenssim.analysis.user_map import MapReconstruction
from lenssim.campaign.add_ons import hooks_of
from lenssim.campaign.settings import ADD_ONS
from lenssim.files.provenance import Record
from lenssim.report import measurement_figures as figures
from lenssim.report import measurement_tables as tables
from lenssim.report.add_on_figures import Card, FigureHooks
from lenssim.report.page import as_png, effective_settings, rendered, write_pages


class MeasurementPage:
    """A blind measurement holds no band powers, and its page has no map of κ either."""

    def __init__(self, title: str, result: MapReconstruction, record: Record) -> None:
        assert result.measurement is not None and result.fixed is not None
        self._title, self._result, self._record = title, result, record
        self._measurement, self._fixed = result.measurement, result.fixed
        self._blind = bool(self._measurement.attrs["blind"])
        self._cards = {"tests": self._tests(), "footprint": self._footprint()}
        if not self._blind:
            self._cards = {"map": [self._map()], "power": self._power()} | self._cards

    def html(self) -> str:
        measurement, blind = self._measurement, self._blind
        return rendered(
            "measurement.html.jinja",
            self._record,
            title=self._title,
            headline=tables.headline(measurement),
            lines=tables.suite_lines(measurement),
            tone="fail" if measurement["failed"].any() else "pass" if measurement["pte"].count() else "inconclusive",
            attributes=measurement.attrs,
            sky=Path(self._result.sky.name).name,
            not_established=_not_established(measurement),
            verdicts=dict(zip(measurement["variant"].values, measurement["verdict"].values, strict=True)),
            cards={key: [(x, as_png(x.figure, self._record)) for x in each] for key, each in self._cards.items()},
            tests=tables.null_table(measurement),
            amplitudes=None if blind else tables.amplitude_table(measurement),
            of_add_ons=tables.add_on_tables(measurement),
            bands=None if blind else tables.band_table(tables.best_of_baseline(measurement)),
            settings=effective_settings(self._fixed.plan),
        )

    def write_pdf(self, path: Path) -> None:
        measurement = self._measurement
        lines = [tables.headline(measurement), *tables.suite_lines(measurement)]
        lines += [f"Warning: {line}" for line in measurement.attrs["warnings"].splitlines()]
        lines.append(f"The campaign's verdict: {measurement.attrs['verdict']}")
        if open_points := _not_established(measurement):
            lines.append(f"Not established: {'; '.join(open_points)}.")
        titled = [(card.title, card.figure) for cards in self._cards.values() for card in cards]
        write_pages(path, self._title, lines, titled, self._record)

    def _map(self) -> Card:
        name, phi = next(iter(self._result.estimates.items()))
        caption = "Red is more mass along the line of sight. Grey is masked."
        return Card("Convergence", caption, figures.convergence_map(self._fixed, name, phi))

    def _footprint(self) -> list[Card]:
        fixed, cards = self._fixed, []
        if fixed.mask is not None:
            cards.append(
                Card("Mask", f"Spectra are worth {fixed.sky_fraction:.0%} of the sky.", figures.mask_map(fixed.mask))
            )
        if fixed.mask_p is not None:
            cards.append(Card("Mask of polarization", "For Q and U.", figures.mask_map(fixed.mask_p)))
        if fixed.noise_pattern is not None:
            cards.append(Card("Depth", "Yellow is deepest.", figures.depth_map(fixed, fixed.noise_pattern)))
        return cards

    def _power(self) -> list[Card]:
        best = tables.best_of_baseline(self._measurement)
        spectrum = figures.band_powers(best, r"$C_L^{\kappa\kappa}$", self._fixed.cl_input_expected)
        cards = [
            Card("Band powers", "Theory is the spectrum of the campaign's skies.", spectrum),
            Card("Correlations of the bands", "From the campaign's skies.", figures.correlations(best)),
        ]
        if best["amplitude"].notnull():
            caption = "Variants share their data, so judge their differences by the tests."
            cards.insert(1, Card("Amplitudes", caption, figures.amplitudes(self._measurement)))
        for add_on in hooks_of(FigureHooks, ADD_ONS):
            cards += add_on.of_measurement(self._measurement)
        return cards

    def _tests(self) -> list[Card]:
        return [
            Card(
                f"{test['test'].item()}: PTE {tables.pte_text(float(test['pte']))}",
                f"{test['meaning'].item()}.",
                figures.null_test(test),
                bool(test["failed"]),
            )
            for test in tables.tests_of(self._measurement)
            if test["pte"].notnull()
        ]


def _not_established(measurement: xr.Dataset) -> list[str]:
    """What the campaign's verdict leaves open. A measurement of an earlier release does not say."""
    return list(json.loads(measurement.attrs.get("not_established", "[]")))
