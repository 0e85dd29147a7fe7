"""A small scale model of a survey, and maps and tables of its contaminants."""

import healpy as hp
import numpy as np
from budget_oracle import Oracle, matrix, wider_beam
from skies import scale_model

import lenssim

SCALE, LMIN, LMAX, SKY_LMAX, LMAX_PHI = 50, 6, 32, 48, 16
BANDS = [2, 8, 16]
NSIDE = 32


def survey(realizations=12, *, scale=SCALE, lmax=LMAX, sky_lmax=SKY_LMAX, **settings):
    """Exactly lensed skies. Before scaling, they have 6 µK·arcmin in T and a beam of 1.4′."""
    unlensed, lensed = scale_model(scale, sky_lmax)
    base = lenssim.Campaign(
        realizations=realizations,
        spectra={"unlensed": unlensed, "lensed": lensed},
        experiment={"noise_t": 6.0 * scale, "beam_fwhm": 1.4 * scale},
        sky={"lensing": "exact", "lmax": sky_lmax},
        reconstruction={"lmin": LMIN, "lmax": lmax, "lmax_phi": lmax // 2, "response": "lensed"},
    )
    return base.with_settings({key.replace("__", "."): value for key, value in settings.items()})


def pattern(seed, rms, lmax=12):
    """The coefficients of a Gaussian field with C_L ∝ 1/L² from L = 2, and exactly this rms."""
    rng, (ell, m) = np.random.default_rng(seed), hp.Alm.getlm(lmax)
    alm = (rng.normal(size=len(ell)) + 1j * rng.normal(size=len(ell)) * (m > 0)) * (ell >= 2) / ell.clip(1)
    return alm * rms / np.sqrt((2 * np.arange(lmax + 1) + 1) @ hp.alm2cl(alm) / (4 * np.pi))


def scalar_map(path, alm, nside=NSIDE, **options):
    hp.write_map(path, hp.alm2map(alm, nside), dtype=float, overwrite=True, **options)
    return path


def offsets(gradient, curl, nside=NSIDE):
    """The maps along θ and φ of the gradient of one field plus the curl of another, (2, npix)."""
    (_, *of_gradient), (_, along_theta, along_phi) = (hp.alm2map_der1(alm, nside) for alm in (gradient, curl))
    return np.add(of_gradient, [-along_phi, along_theta])


def oracle_of(campaign, foreground=0.0):
    """The oracle of a `survey`."""
    used, experiment = campaign.reconstruction, campaign.experiment
    lensed = campaign.spectra.lensed.data
    return Oracle(lensed, experiment.noise_t, experiment.beam_fwhm, used.lmin, used.lmax, used.lmax_phi, foreground)


def matrix_contaminants(campaign):
    """By name, the settings of each error that is a matrix, and the oracle's matrix for each sign that is averaged."""
    lmax, fwhm = campaign.reconstruction.lmax, campaign.experiment.beam_fwhm
    return {
        "gain": ({"gain": 0.01}, [matrix(lmax, gain=0.01)]),
        "efficiency": ({"polarization_efficiency": 0.02}, [matrix(lmax, efficiency=0.02)]),
        "angle": ({"polarization_angle": 1.0}, [matrix(lmax, angle=x) for x in (1, -1)]),
        "beam": ({"beam_error": 0.05}, [matrix(lmax, beam=wider_beam(fwhm, 0.05, lmax))]),
        "into_e": ({"leakage": {"e": 0.005}}, [matrix(lmax, into_e=0.005)]),
        "into_b": ({"leakage": {"b": 0.005}}, [matrix(lmax, into_b=x) for x in (0.005, -0.005)]),
    }


def stored(dataset, name, estimator, kind="estimates"):
    """A contaminant's stored spectra of one estimator, (term or part, spectrum, sky, L)."""
    values = dataset[f"contaminant_{kind}_{name}"].sel(estimator=estimator).dropna("realization").values
    return np.moveaxis(values, 0, 2)


def against_oracle(dataset, oracle, name, matrices, estimator):
    """With RDN0 and with the fixed N0: the amplitude's shift, the oracle's, and the error of their difference.

    The oracle's factor r² − 1 multiplies the signal and N1 that the baseline has measured on the same skies.
    """
    _, linear, even, _ = stored(dataset, name, estimator)
    power, rdn0 = (linear + even)[:2]
    signal = (dataset["cl_signal"] + dataset["cl_n1"]).sel(estimator=estimator).values[: len(power)]
    weights = oracle.amplitude_weights(estimator, dataset["cl_input_expected"].values)
    factor, left, removed = oracle.shift(estimator, *matrices)
    expected = (factor * signal + left) @ weights
    pairs = [((power - rdn0) @ weights, expected), (power @ weights, expected + removed @ weights)]
    return [(found.mean(), right.mean(), (found - right).std(ddof=1) / len(found) ** 0.5) for found, right in pairs]


def ten_contaminants(folder, scale=1):
    """One of each kind. Their sizes are for a scale model by `scale`."""
    pointing = offsets(pattern(1, 0.02 * scale), pattern(2, 0.02 * scale))
    hp.write_map(folder / "pointing.fits", pointing, dtype=float, overwrite=True, column_units="arcmin")
    return {
        "gain": {"gain": 0.01},
        "efficiency": {"polarization_efficiency": 0.02},
        "angle": {"polarization_angle": 1.0},
        "beam": {"beam_error": 0.05},
        "into_e": {"leakage": {"e": 0.005}},
        "into_b": {"leakage": {"b": 0.005}},
        "gain_map": {"gain_map": scalar_map(folder / "gain.fits", pattern(3, 0.02))},
        "angle_map": {"angle_map": scalar_map(folder / "angle.fits", pattern(4, 1.0), column_units="deg")},
        "pointing": {"pointing_map": folder / "pointing.fits"},
        "sources": {"sources": {"depth": 9.0 * scale, "density": 30 / scale**2, "bias": 2}},
    }


def source_survey(folder, kind, sources, realizations, *, scale, lmax, sky_lmax, **settings):
    """A survey whose skies hold the Gaussian power of some `sources`, which are its contaminant.

    It is "plain", with TT and SHEAR; "hardened"; or "cleaned", by a channel with thrice the noise and no sources.
    """
    base = survey(realizations, scale=scale, lmax=lmax, sky_lmax=sky_lmax, **settings)
    ell, pp = np.arange(sky_lmax + 1), base.spectra.unlensed.data.pp
    clustering = sources["density"] * np.degrees(1) ** 2 * (sources["bias"] * ell * (ell + 1) / 2) ** 2 * pp
    np.savetxt(
        folder / "sources.txt",
        np.column_stack([ell, np.radians(sources["depth"] / 60) ** 2 * (1 + clustering)]),
        header="l TT",
    )
    table, law = {"file": folder / "sources.txt", "scaling": "Cl"}, {"deep": 1, "clean": 0}
    chosen = {
        "plain": {"experiment.foreground": table, "reconstruction.estimators": ["TT", "SHEAR"]},
        "hardened": {
            "experiment.foreground": table,
            "reconstruction.estimators": ["TT"],
            "reconstruction.harden": "source",
        },
        "cleaned": {
            "channels": {"deep": {}, "clean": {"noise_t": 3 * base.experiment.noise_t}},
            "foregrounds.sources": {"power": table, "law": law},
            "reconstruction.deproject": ["sources"],
            "reconstruction.estimators": ["TT_CLEANED"],
        },
    }[kind]
    contaminant = {"sources": sources | {"law": law} if kind == "cleaned" else sources, "realizations": realizations}
    return base.with_settings(chosen | {"contaminants.sources": contaminant})
