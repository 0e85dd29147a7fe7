"""Contaminants with channels, and with every other kind of survey and pipeline."""

import channel_surveys
import healpy as hp
import numpy as np
import pytest
from budgets import pattern, scalar_map, stored
from channel_surveys import LAWS, chain_of
from support import campaign, compute, random_alm, random_sky, relative_error

import lenssim
from lenssim.add_ons.contaminants.spoiled import Spoiler
from lenssim.simulation.block import measure_block

pytestmark = pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")

LMAX = 16
ELL = hp.Alm.getlm(LMAX)[0]
NULLS = {"nulls.low.weights": {"f090": 1, "f150": -1}, "nulls.high.weights": {"f150": 1, "f220": -1}}


def with_channels(folder, realizations, contaminants, **settings):
    return channel_surveys.survey(folder, realizations, LMAX, biases__pairs=True, contaminants=contaminants, **settings)


def test_a_channels_gain_enters_with_its_weight_and_spoils_the_deprojection(tmp_path):
    """The change is v g times all that the channel sees: the CMB, and the foreground that the sum is rid of."""
    chosen = {"reconstruction__deproject": ["tsz"], "reconstruction__precision": "double"}
    chain = chain_of(with_channels(tmp_path, 2, {"x": {"gain": 0.01, "channel": "f090"}}, **chosen))
    spoiler, channels = Spoiler(chain), chain.fixed.channels
    (sky,) = spoiler.true_skies([0])
    clean, spoiled, _ = chain.filter(sky.data(np.array([spoiler.no_change(sky), *spoiler.changes("x", sky)]))).observed
    alone = chain_of(
        with_channels(tmp_path, 2, None, reconstruction__channels=["f090"], reconstruction__precision="double")
    )
    seen = alone.skies([0])[0] - alone.noise([0])[0]
    assert (
        relative_error((spoiled - clean)[:, ELL >= 2], (0.01 * channels.weights[0][:, ELL] * seen)[:, ELL >= 2]) < 1e-9
    )
    assert relative_error(seen[0], sky.signal[0]) > 1e-3


def test_a_law_scales_a_foreground_and_deprojection_removes_it(tmp_path):
    sources = {"depth": 3000.0, "density": 0.05}
    contaminants = {law: {"sources": sources | {"law": law}} for law in LAWS}
    chosen = {"reconstruction__deproject": ["tsz"], "reconstruction__estimators": ["TT", "TT_CLEANED"]}
    dataset = compute(with_channels(tmp_path, 2, contaminants, **chosen))
    for law, factors in LAWS.items():
        assert dataset[f"contaminant_factors_{law}"].values == pytest.approx(factors, abs=1e-4)
    size = {
        (law, x): abs(stored(dataset, law, x, "parts")[:, 0]).max(axis=(1, 2))
        for law in LAWS
        for x in ("TT", "TT_CLEANED")
    }
    assert (size["tsz", "TT"] < 1e-3 * size["cib", "TT"]).all()
    primary, secondary, trispectrum = size["tsz", "TT_CLEANED"] / size["cib", "TT_CLEANED"]
    assert max(primary, trispectrum) < 1e-3 < 0.01 < secondary


def test_a_null_sees_only_its_own_channels_and_can_be_added_later(tmp_path, client):
    contaminants = {"one": {"gain": 0.05, "channel": "f090"}, "all": {"gain": 0.05}}
    contaminants["tsz"] = {"sources": {"depth": 3000.0, "density": 0.05, "law": {"f090": 2, "f150": 1, "f220": 1}}}
    settings = with_channels(tmp_path, 6, contaminants, reconstruction__estimators=["TT"], budget__realizations=2)
    before = lenssim.budget(lenssim.run(settings, tmp_path / "store", client, progress=False))
    after = lenssim.budget(lenssim.run(settings.with_settings(NULLS), tmp_path / "store", client, progress=False))
    assert after["shift"].equals(before["shift"])
    z = after["test_signal"].to_pandas()
    assert z.loc["tsz", "high"] < 1e-3 < 3.3 < z.loc["tsz", "low"]
    assert z.loc["one", "high"] == 0 and z.loc["one", "low"] > 100 * z.loc["all", "low"] and z.loc["one", "low"] > 3.3


def doubled(settings):
    """A user's function that gives twice our TT."""
    response, total = lenssim.assumed_spectra(settings)
    ours = lenssim.Reconstructor(response, total, lmax=LMAX, estimators=["TT"])
    return lambda sky: {"TT": 2 * ours(sky)["TT"]}


def test_a_users_function_is_given_the_spoiled_skies():
    settings = campaign(2, LMAX, biases={"pairs": True}, reconstruction={"estimators": ["TT"], "precision": "double"})
    settings = settings.with_settings({"contaminants.x.gain": 0.01, "contaminants.z.sources": {"depth": 3000.0}})
    ours, theirs = compute(settings), compute(settings, reconstruct=doubled(settings))
    for name, kind in (("x", "estimates"), ("z", "parts")):
        assert relative_error(stored(theirs, name, "TT", kind), 4 * stored(ours, name, "TT", kind)) < 1e-5


def depth(folder):
    hp.write_map(folder / "depth.fits", 40 + 20 * hp.pix2vec(16, np.arange(12 * 16**2))[0], dtype=float, overwrite=True)
    return {"file": folder / "depth.fits", "kind": "noise", "units": "uK arcmin"}


def holes(folder):
    hp.write_map(folder / "holes.fits", (np.arange(12 * 16**2) % 500 > 0) * 1.0, dtype=float)
    return folder / "holes.fits"


def galaxies(folder):
    ell = np.arange(2, 3 * LMAX)
    kappa = lenssim.read_spectra("okamoto-hu").pp[ell] * (ell * (ell + 1) / 2) ** 2
    for name, factor in (("cross", 3), ("power", 14)):
        np.savetxt(folder / f"{name}.txt", np.column_stack([ell, factor * kappa]))
    return {f"tracers.g.{name}": folder / f"{name}.txt" for name in ("cross", "power")}


def team_files(folder, *, observed):
    rng, spectra = np.random.default_rng(0), lenssim.read_spectra("okamoto-hu", lmax=2 * LMAX)

    for number in range(2):
        phi = random_alm(rng, 2 * LMAX, spectra.pp)
        hp.write_alm(str(folder / f"phi{number}.fits"), phi)
        hp.write_alm(
            str(folder / f"sky{number}.fits"), list(lenssim.lens_exact(random_sky(rng, 2 * LMAX, spectra), phi))
        )
    return {
        "sky": {"file": folder / "sky{n}.fits", "units": "uK"},
        "potential": folder / "phi{n}.fits",
        "observed": observed,
    }


MASK = {"experiment.mask.latitude": 20, "biases.mean_field": 2}
SURVEYS = {
    "first order, paired": lambda _: {"sky.paired": True},
    "share": lambda _: {"biases.share": 0.5, "first": 8, "sky.lensing": "exact"},
    "hardened, with sources": lambda _: {"reconstruction.harden": "source", "experiment.sources.depth": 500.0},
    "holes and a cut": lambda f: MASK | {"experiment.holes": holes(f), "experiment.fourier_cut": {"m": 2, "ky": 2}},
    "optimal filter": lambda f: MASK | {"experiment.depth": depth(f), "reconstruction.filter": "optimal"},
    "channels with their own depth": lambda f: MASK | {"channels": {"a": {"depth": depth(f)}, "b": {"beam_fwhm": 30}}},
    "tracer and template": lambda f: galaxies(f) | {"delensing.tracers": ["g"]},
    "true skies from files": lambda f: {"simulations": team_files(f, observed=False)},
    "observed skies from files": lambda f: {"simulations": team_files(f, observed=True)},
}


@pytest.mark.parametrize("kind", SURVEYS)
def test_a_gain_and_a_uniform_gain_map_scale_the_power_of_every_survey(tmp_path, kind, coarse_flat_sky):
    """Noise is negligible at these multipoles, so the power has four factors of 1 + g, and RDN0's term two."""
    uniform = scalar_map(tmp_path / "g.fits", np.array([0.01 * (4 * np.pi) ** 0.5], complex))
    foreground = {
        "file": scalar_map(tmp_path / "z.fits", pattern(1, 5)),
        "kappa": scalar_map(tmp_path / "k.fits", pattern(2, 0.002)),
    }
    contaminants = {"gain": {"gain": 0.01}, "map": {"gain_map": uniform}, "z": {"foreground": foreground}}
    base = campaign(2, LMAX, biases={"pairs": True}, reconstruction={"estimators": ["TT"]}, contaminants=contaminants)
    chain = chain_of(base.with_settings(SURVEYS[kind](tmp_path)))
    results = measure_block(chain, chain.fixed.plan.numbers[:1])
    for name in ("gain", "map"):
        clean, *terms = results[f"contaminant_estimates_{name}"][0, :, :, 0, 2:]
        assert (sum(terms) / clean).mean(axis=-1) == pytest.approx([1.01**4 - 1, 1.01**2 - 1], rel=0.02)
    assert results["contaminant_parts_z"][0, :, 0, 0, 2:].all()
