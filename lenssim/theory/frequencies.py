"""How bright a foreground is at each frequency, in the units of the CMB's temperature."""

from typing import Literal

import numpy as np
from scipy.constants import Boltzmann, Planck

from lenssim.arrays import FloatArray
from lenssim.theory.spectra import T_CMB

NamedLaw = Literal["tsz", "cib"]

PIVOT = 150.0  # GHz
_CMB_KELVIN, _CIB_KELVIN, _CIB_INDEX = T_CMB / 1e6, 9.6, 1.75


def spectral_factors(law: NamedLaw | float, frequencies: FloatArray) -> FloatArray:
    """A foreground's amplitude at these frequencies, in GHz, over that at 150 GHz.

    "tsz" is the thermal Sunyaev-Zel'dovich effect, and "cib" a modified black body. A number is the index α of a flux
    density ∝ ν^α.
    """
    nu = np.append(frequencies, PIVOT)
    y = _energy_over_kt(nu, _CMB_KELVIN)
    if law == "tsz":
        amplitude = y / np.tanh(y / 2) - 4
    else:
        black_body = nu**3 / np.expm1(_energy_over_kt(nu, _CIB_KELVIN))
        flux = nu**_CIB_INDEX * black_body if law == "cib" else nu**law
        amplitude = flux / (y**2 / np.sinh(y / 2)) ** 2  # over dB_ν/dT of the CMB
    return np.asarray(amplitude[:-1] / amplitude[-1])


def _energy_over_kt(nu: FloatArray, kelvin: float) -> FloatArray:
    return np.asarray(Planck * 1e9 * nu / (Boltzmann * kelvin))
