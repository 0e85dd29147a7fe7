"""Small campaigns with tracers, on skies that lens as strongly as the real one."""

import healpy as hp
import numpy as np
from skies import scale_model
from support import campaign

SCALE, LMAX, SKY_LMAX, NSIDE = 40, 32, 48, 32
UNLENSED, LENSED = scale_model(SCALE, SKY_LMAX)
ELL = np.arange(SKY_LMAX + 1)
KAPPA = UNLENSED.pp * (ELL * (ELL + 1) / 2) ** 2
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
DEGREES = np.degrees(np.arccos(Z))


def taper(distance, width):
    return np.sin(np.pi / 2 * np.clip(distance / width, 0, 1)) ** 2


CAP = taper(90 - DEGREES, 20)
FOOTPRINTS = {"sphere": None, "same": CAP**2, "middle": taper(60 - DEGREES, 20), "rim": taper(DEGREES - 50, 20)}


def written(path, values):
    hp.write_map(path, values, dtype=float, overwrite=True)
    return path


def spectra(correlation, strength=1):
    """A cross-spectrum that is steeper than κ's own, and the power that gives it this correlation."""
    cross = 30 * KAPPA / (1 + ELL / 20) * strength**0.5
    return cross, np.divide(cross**2, correlation**2 * strength * KAPPA, out=np.zeros(len(ELL)), where=KAPPA > 0)


def tracer(folder, name="galaxies", mask=None, correlation=0.8, strength=1):
    """The settings of one tracer, whose files are written to the folder. `strength` is a factor on C^φφ."""
    settings = {}
    for kind, values in zip(("cross", "power"), spectra(correlation, strength), strict=True):
        np.savetxt(path := folder / f"{name}_{kind}.txt", np.column_stack([ELL, values])[2:])
        settings[f"tracers.{name}.{kind}"] = path
    if mask is not None:
        settings[f"tracers.{name}.mask"] = written(folder / f"{name}_mask.fits", mask)
    return settings


def survey(realizations, *settings, estimators=("EB",)):
    base = campaign(
        realizations,
        LMAX,
        spectra={"unlensed": UNLENSED, "lensed": LENSED},
        experiment={"noise_t": SCALE * 1.0, "beam_fwhm": 0},
        sky={"lmax": SKY_LMAX},
        reconstruction={"lmin": 4, "lmax_phi": 24, "estimators": estimators},
        biases={"pairs": False},
    )
    if realizations >= 12:  # then it pays to load the compiled code
        base = base.with_settings({"reconstruction.transform": "batched"})
    return base.with_settings({key: value for each in settings for key, value in each.items()})
