"""The three figures of Okamoto & Hu (2003), and the paper's numerical claims beside what we find."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lenssim.arrays import FloatArray
from lenssim.report.noise_plot import noise_figure
from lenssim.report.style import COLORS, new_figure
from lenssim.theory.flat import flat_noise
from lenssim.theory.instrument import PRESETS, gaussian_beam, white_noise
from lenssim.theory.noise import reconstruction_noise
from lenssim.theory.spectra import Spectra, built_in
from lenssim.theory.weights import FIVE

# The paper states neither limit.
LMAX, LMAX_PHI = 3000, 2000
FIGURES = ("1-signal-and-noise", "2-separable-te", "3-flat-sky")


class Claim(NamedTuple):
    claim: str
    found: str
    status: str


@dataclass(frozen=True)
class Paper:
    separable: xr.Dataset
    optimal: xr.Dataset
    flat: xr.Dataset

    @classmethod
    def computed(cls) -> "Paper":
        """The paper's cosmology and reference experiment, with unlensed spectra as the response."""
        experiment, response = PRESETS["okamoto-hu"], built_in("okamoto-hu", "unlensed")
        t, p = (white_noise(depth, gaussian_beam(experiment.beam_fwhm, LMAX)) for depth in experiment[:2])
        total = built_in("okamoto-hu", "lensed") + Spectra(tt=t, ee=p, bb=p)
        separable = reconstruction_noise(response, total, lmax=LMAX, lmax_phi=LMAX_PHI)
        optimal = reconstruction_noise(response, total, lmax=LMAX, lmax_phi=LMAX_PHI, te="optimal")
        multipoles = np.union1d(np.geomspace(2, LMAX_PHI, 36).round().astype(int), [10, 100, 200, 400, 1000])
        signal = {"cl_potential": ("L", response.pp[: LMAX_PHI + 1])}
        return cls(
            separable.assign(signal), optimal.assign(signal), flat_noise(response, total, L=multipoles, lmax=LMAX)
        )

    @property
    def te_excess(self) -> xr.DataArray:
        return _variance(self.separable, "TE")[2:] / _variance(self.optimal, "TE")[2:] - 1

    def flat_excess(self, name: str) -> xr.DataArray:
        """The flat sky's excess in the deflection's noise: L² N_flat against L(L+1) N_full."""
        ell = self.flat["L"]
        return _variance(self.flat, name) * ell / ((ell + 1) * _variance(self.separable, name).sel(L=ell)) - 1

    def figures(self) -> dict[str, Figure]:
        te, (axis,) = new_figure(size=(6.5, 4))
        axis.plot(self.te_excess["L"], 100 * self.te_excess, color=COLORS["TE"])
        axis.set(xscale="log", xlabel="$L$", ylabel="TE noise, separable over optimal − 1  (%)", ylim=(0, None))
        flat, (axis,) = new_figure(size=(6.5, 4))
        for name in FIVE:
            axis.plot(self.flat["L"], 100 * self.flat_excess(name), color=COLORS[name], label=name)
        axis.axhspan(-1, 1, color="0.92", zorder=0, label="±1%")
        axis.set(xscale="log", xlabel="$L$", ylabel="deflection noise, flat over full sky − 1  (%)")
        axis.set(xlim=(10, LMAX_PHI), ylim=(-3, 12))
        axis.legend(frameon=False)
        return dict(zip(FIGURES, (noise_figure(self.optimal, "deflection"), te, flat), strict=True))

    def claims(self) -> Iterator[Claim]:
        worst = self.te_excess.idxmax().item()
        excess = float(self.te_excess.max())
        found = f"{self.te_excess.sel(L=100):.2%} at L = 100; at most {excess:.2%}, at L = {worst:.0f}"
        yield Claim("Separable TE is within 1% of the optimal noise (Sect. IV)", found, _under(excess, 0.01))
        for low, claim in ((100, "for L ≥ 100 (Sect. V)"), (200, "for L > 200 (App. B)")):
            name, excess = max(
                ((n, float(abs(self.flat_excess(n).sel(L=slice(low, None))).max())) for n in FIVE), key=lambda x: x[1]
            )
            yield Claim(
                f"Flat-sky noise is within about 1% {claim}", f"at most {excess:.2%}, for {name}", _under(excess, 0.01)
            )
        above = float(np.mean([self.flat_excess(name) > 0 for name in FIVE]))
        yield Claim(
            "The flat sky mainly overestimates the noise (App. B)", f"at {above:.0%} of the points", _holds(above > 0.5)
        )
        gap = max(
            float(abs(_variance(self.optimal, n) / self.optimal["normalization"].sel(estimator=n) - 1)[10:].max())
            for n in FIVE
        )
        yield Claim("N = A for the optimal filters (Sect. III)", f"to {gap:.0e} from L = 10", _holds(gap < 1e-5))
        ratio = (_variance(self.separable, "TE") / self.separable["normalization"].sel(estimator="TE"))[2:] - 1
        found = f"N/A − 1 runs from {ratio.min():.1%} to {ratio.max():.1%}"
        yield Claim("N ≠ A for separable TE (Sect. IV)", found, _holds(bool(abs(ratio).max() > 1e-3)))
        for name, power in (("TT", 2), ("MV", 3)):
            reach = int(np.flatnonzero(self._signal_over_noise(name) > 1).max(initial=0)) + 2
            claim = f"{name} maps the mass out to L of order {10**power} (Sect. I)"
            yield Claim(claim, f"signal exceeds noise up to L = {reach}", _holds(round(np.log10(reach)) == power))
        peak = int(self._signal_over_noise("MV").argmax()) + 2
        yield Claim("Signal over noise peaks below L = 100 (Sect. V)", f"MV peaks at L = {peak}", _holds(peak < 100))

    def _signal_over_noise(self, name: str) -> FloatArray:
        return np.asarray(self.optimal["cl_potential"].values[2:] / _variance(self.optimal, name).values[2:])


def _variance(theory: xr.Dataset, name: str) -> xr.DataArray:
    return theory["noise"].sel(estimator=name, other=name, drop=True)


def _holds(true: bool) -> str:
    return "holds" if true else "does not hold"


def _under(value: float, limit: float) -> str:
    """The paper gives its limits to one figure."""
    return "holds" if value < 0.8 * limit else "only just holds" if value < 1.5 * limit else "does not hold"
