"""A small survey with three channels and two foregrounds, and its maps as healpy alone makes them."""

import healpy as hp
import numpy as np
from support import campaign, random_alm, table_text

from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.simulation.chain import build_chain, prepared

# The frequency in GHz, the white noise in µK·arcmin, and the beam's width in arcmin.
CHANNELS = {"f090": (93, 160.0, 60.0), "f150": (145, 200.0, 40.0), "f220": (225, 440.0, 30.0)}
# Each foreground's amplitude in those channels, over that at 150 GHz.
LAWS = {"cib": (0.3635, 0.9234, 3.0417), "tsz": (1.6488, 1.0655, -0.1213)}
ELL = np.arange(301)
POWER = {"cib": 0.003 * (ELL >= 2), "tsz": 0.2 / ELL.clip(1) * (ELL >= 2)}


def survey(folder, realizations=4, lmax=32, *, quieter=1, **settings):
    """Keys of `settings` have __ for a dot. Noise and foregrounds are `quieter` by this factor in amplitude."""
    channels = {
        name: {"frequency": frequency, "noise_t": depth / quieter, "beam_fwhm": fwhm}
        for name, (frequency, depth, fwhm) in CHANNELS.items()
    }
    foregrounds = {}
    for name, power in POWER.items():
        (folder / f"{name}.txt").write_text(table_text({"l": ELL, "TT": power / quieter**2}))
        foregrounds[name] = {"power": {"file": folder / f"{name}.txt", "scaling": "Cl"}, "law": name}
    base = campaign(realizations, lmax, channels=channels, foregrounds=foregrounds)
    return base.with_settings({key.replace("__", "."): value for key, value in settings.items()})


def fixed_of(settings):
    return Fixed(prepared(Plan(settings)))


def chain_of(settings):
    return build_chain(fixed_of(settings))


def beam(name, lmax):
    return hp.gauss_beam(np.radians(CHANNELS[name][2] / 60), lmax)


def noise_power(name, lmax):
    """The beam-deconvolved noise of T, E and B, (3, l)."""
    return np.outer([1, 2, 2], np.radians(CHANNELS[name][1] / 60) ** 2 / beam(name, lmax) ** 2)


def observed(rng, sky, *, splits=1, quieter=1):
    """By channel, the splits of a sky with its beam, foregrounds and noise, as (split, T E B, nalm)."""
    lmax = hp.Alm.getlmax(sky.shape[-1])
    foregrounds = {name: random_alm(rng, lmax, power) / quieter for name, power in POWER.items()}
    result = {}
    for place, name in enumerate(CHANNELS):
        signal = sky + np.outer([1, 0, 0], sum(LAWS[x][place] * alm for x, alm in foregrounds.items()))
        noise = [[random_alm(rng, lmax, splits * row) for row in noise_power(name, lmax)] for _ in range(splits)]
        result[name] = (signal + np.array(noise) / quieter) * beam(name, lmax)[hp.Alm.getlm(lmax)[0]]
    return result
