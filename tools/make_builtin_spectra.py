"""Rebuild the spectra shipped in lenssim/theory/data with CAMB: `python tools/make_builtin_spectra.py`."""

from pathlib import Path

import camb
import numpy as np

LMAX = 8000
DATA = Path(__file__).parents[1] / "lenssim" / "theory" / "data"


def okamoto_hu() -> camb.CAMBparams:
    """The cosmology of the paper's Fig. 1: linear, massless neutrinos, no reionization.

    A_s follows from δ_H = 4.2e-5 = (2/5) √A_s g / Ω_m, with growth suppression g ≈ 0.81.
    """
    h = 0.65
    params = camb.set_params(
        H0=100 * h, ombh2=0.05 * h**2, omch2=0.3 * h**2, mnu=0, num_massive_neutrinos=0, ns=1, As=2.07e-9
    )
    params.Reion.Reionization = False
    params.set_for_lmax(LMAX + 1500, lens_potential_accuracy=8, nonlinear=False)
    return params


def planck_2018() -> camb.CAMBparams:
    """The TT,TE,EE+lowE+lensing best fit of Planck 2018 VI (arXiv:1807.06209, Table 1)."""
    params = camb.set_params(
        H0=67.32, ombh2=0.022383, omch2=0.12011, mnu=0.06, tau=0.0543, ns=0.96605,
        As=np.exp(3.0448) * 1e-10, halofit_version="mead2016",
    )  # fmt: skip
    params.set_for_lmax(LMAX + 1500, lens_potential_accuracy=8)
    return params


def save(name: str, params: camb.CAMBparams) -> None:
    results = camb.get_results(params)
    raw = {"lmax": LMAX, "CMB_unit": "muK", "raw_cl": True}
    # CAMB orders gradient spectra T∇T, E∇E, B∇B, PP⊥, T∇E, …
    gradient = results.get_lensed_gradient_cls(**raw)[:, [0, 1, 2, 4]]
    np.savez_compressed(
        DATA / f"{name}.npz",
        unlensed=results.get_unlensed_scalar_cls(**raw).T,
        lensed=results.get_lensed_scalar_cls(**raw).T,
        gradient=gradient.T,
        pp=results.get_lens_potential_cls(lmax=LMAX, raw_cl=True)[:, 0],
        camb_version=camb.__version__,
    )


if __name__ == "__main__":
    save("okamoto-hu", okamoto_hu())
    save("planck-2018", planck_2018())
