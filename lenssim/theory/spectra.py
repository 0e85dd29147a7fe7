"""Angular power spectra."""

from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lenssim.arrays import FloatArray, resized
from lenssim.errors import InputError
from lenssim.notebook import html_table, sample_multipoles

T, E, B, PHI = range(4)
CMB_SPECTRA = {"tt": (T, T), "ee": (E, E), "bb": (B, B), "te": (T, E)}
NAMES = (*CMB_SPECTRA, "pp")
BUILT_IN = ("okamoto-hu", "planck-2018")
T_CMB = 2.7255e6  # µK
# Below this l, polarization is that of reionization, which cosmologies differ on and lensing hardly uses.
REIONIZATION = 20

Kind = Literal["unlensed", "lensed", "gradient"]


@dataclass(frozen=True, init=False, eq=False)
class Spectra:
    """Power spectra, as raw C_l from l = 0. Adding two gives their sum, as far as both reach.

    A spectrum that is left out is zero, and the shorter ones are padded with zeros. In the spectra of an observed sky,
    infinity marks a multipole that is not observed.

    Parameters
    ----------
    tt, ee, bb, te : array_like, optional
        Those of the CMB, in µK².
    pp : array_like, optional
        That of the lensing potential, which has no unit.

    Examples
    --------
    >>> noise = lenssim.Spectra(tt=np.full(101, 1e-5))
    >>> (lenssim.read_spectra("planck-2018") + noise).lmax
    100
    """

    tt: FloatArray
    ee: FloatArray
    bb: FloatArray
    te: FloatArray
    pp: FloatArray

    def __init__(
        self,
        *,
        tt: ArrayLike | None = None,
        ee: ArrayLike | None = None,
        bb: ArrayLike | None = None,
        te: ArrayLike | None = None,
        pp: ArrayLike | None = None,
    ) -> None:
        given = {n: _checked(n, v) for n, v in zip(NAMES, (tt, ee, bb, te, pp), strict=True) if v is not None}
        if not given:
            raise InputError("Spectra needs at least one of tt, ee, bb, te and pp.")
        lmax = max(map(len, given.values())) - 1
        for name in NAMES:
            object.__setattr__(self, name, resized(given.get(name, np.zeros(0)), lmax))
        _check_correlation(self.tt, self.ee, self.te)

    @property
    def lmax(self) -> int:
        """The last multipole."""
        return len(self.tt) - 1

    def replace(self, **spectra: ArrayLike | None) -> "Spectra":
        """A copy with some spectra changed.

        Parameters
        ----------
        **spectra : array_like or None
            New values for any of tt, ee, bb, te and pp. None sets one to zero.
        """
        return Spectra(**{**{name: getattr(self, name) for name in NAMES}, **spectra})

    def up_to(self, lmax: int) -> "Spectra":
        """A copy that is cut, or padded with zeros.

        Parameters
        ----------
        lmax : int
            Its last multipole.
        """
        return Spectra(**{name: resized(getattr(self, name), lmax) for name in NAMES})

    def _repr_html_(self) -> str:
        names = [name for name in NAMES if getattr(self, name).any()]
        rows = ([x, *(f"{getattr(self, name)[x]:.3e}" for name in names)] for x in sample_multipoles(self.lmax))
        return html_table(f"Spectra up to l = {self.lmax}: raw C_l, in µK² but for pp", ["l", *names], rows)

    def __add__(self, other: "Spectra") -> "Spectra":
        """The sum, as far as both reach."""
        end = min(self.lmax, other.lmax) + 1
        return Spectra(**{name: getattr(self, name)[:end] + getattr(other, name)[:end] for name in NAMES})


def cmb_rows(spectra: Spectra) -> FloatArray:
    """TT, EE, BB, TE as (4, lmax + 1)."""
    return np.array([getattr(spectra, name) for name in CMB_SPECTRA])


def from_rows(rows: FloatArray, pp: FloatArray | None = None) -> Spectra:
    return Spectra(**dict(zip(CMB_SPECTRA, rows, strict=True)), pp=pp)


def field_covariance(spectra: Spectra) -> FloatArray:
    """The covariance of T, E, B and φ as (4, 4, lmax + 1). Unobserved multipoles have no weight, and count as 0."""
    covariance = np.zeros((4, 4, spectra.lmax + 1))
    for name, (x, y) in {**CMB_SPECTRA, "pp": (PHI, PHI)}.items():
        covariance[x, y] = covariance[y, x] = np.nan_to_num(getattr(spectra, name), posinf=0.0)
    return covariance


def built_in(name: str, kind: Kind) -> Spectra:
    return from_rows(*_built_in_arrays(name, kind))


@cache
def _built_in_arrays(name: str, kind: Kind) -> tuple[FloatArray, FloatArray]:
    with resources.files(__package__).joinpath("data", f"{name}.npz").open("rb") as file, np.load(file) as data:
        return data[kind], data["pp"]


def from_camb(results: Any, kind: Kind) -> Spectra:
    """The spectra of a `camb.CAMBdata`. Unlensed and lensed ones include the tensor modes, if it has any."""
    lmax = results.Params.max_l - (0 if kind == "unlensed" else 250)
    options = {"lmax": lmax, "CMB_unit": "muK", "raw_cl": True}
    if kind == "gradient":
        columns = results.get_lensed_gradient_cls(**options)[:, [0, 1, 2, 4]]
    else:
        columns = (results.get_total_cls if kind == "lensed" else results.get_unlensed_total_cls)(**options)
    pp = results.get_lens_potential_cls(lmax=lmax, raw_cl=True)[:, 0] if results.Params.DoLensing else None
    tt, ee, bb, te = columns.T
    # Deep in the damping tail CAMB's interpolation overshoots, and its gradient BB is no auto-spectrum.
    impossible = np.flatnonzero((tt < 0) | (ee < 0) | (te**2 > tt * ee))
    end = impossible[0] if len(impossible) else lmax + 1
    return from_rows(np.array([tt, ee, bb.clip(0), te])[:, :end], None if pp is None else pp[:end])


def _checked(name: str, values: ArrayLike) -> FloatArray:
    array = np.asarray(values)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "fiu":
        raise InputError(f"{name} is {array.dtype} of shape {array.shape}. Give one real C_l for each l from 0.")
    bad = ~np.isfinite(array) if name == "te" else ~(array >= 0)
    if bad.any():
        ell = int(bad.argmax())
        raise InputError(
            f"{name.upper()} is {array[ell]:g} at l = {ell}, which no such spectrum can be. "
            "Check the order of the spectra, or end them below that multipole."
        )
    return array.astype(float)


def _check_correlation(tt: FloatArray, ee: FloatArray, te: FloatArray) -> None:
    if not (tt.any() and ee.any()):  # a response may be TE alone
        return
    with np.errstate(invalid="ignore", over="ignore"):
        excess = te**2 > tt * ee * (1 + 1e-4)  # tables carry five digits
    if excess.any():
        ell = int(excess.argmax())
        raise InputError(
            f"At l = {ell}, TE = {te[ell]:g} is larger than √(TT·EE) with TT = {tt[ell]:g} and EE = {ee[ell]:g}, "
            "which no sky can have. Check the order of the spectra."
        )
