"""Skies of several channels, drawn and from files."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from channel_surveys import CHANNELS, LAWS, POWER, beam, chain_of, noise_power, observed, survey
from support import compute, random_alm, random_sky, realistic, relative_error, standard_errors_from_zero

import lenssim
from lenssim.simulation.chain import build_chain
from lenssim.simulation.stages import Simulated
from lenssim.sky.gaussian import Component, Stream
from lenssim.sphere.alm import pair_spectra
from lenssim.store.variants import analyses

LMAX = 32
X, _, Z = hp.pix2vec(32, np.arange(12 * 32**2))
ANALYSES = [{}, {"reconstruction.channels": ["f150"]}, {"reconstruction.deproject": ["tsz"]}]


def footprint(kind, folder):
    """Settings under which the whole sphere is seen, and noise is drawn in each of the ways that there are."""
    for name, hits in (("common", 3 + X), ("own", 3 - 2 * Z)):
        hp.write_map(folder / f"{name}.fits", hits, dtype=float, overwrite=True)
    settings = {}
    if kind != "even":
        settings["experiment.depth"] = {"file": folder / "common.fits", "kind": "hits"}
    if "own depth" in kind:
        settings["channels.f150.depth"] = {"file": folder / "own.fits", "kind": "hits"}
    return settings | {"reconstruction.filter": "optimal" if "optimal" in kind else "diagonal"}


def without_cmb(chain, count):
    streams = [Stream(0, number, Component.NOISE) for number in range(count)]
    nothing = np.zeros((count, 3, hp.Alm.getsize(chain.fixed.plan.sky.lmax_observed)), np.complex64)
    return chain.filter(Simulated(nothing, streams)).observed


@pytest.mark.parametrize("kind", ["even", "one depth", "own depth", "optimal, own depth"])
def test_two_combinations_are_correlated_as_those_of_real_maps_are(kind, tmp_path):
    base = survey(tmp_path, reconstruction__estimators=["TT"]).with_settings(footprint(kind, tmp_path))
    chains = [chain_of(base.with_settings(each)) for each in ANALYSES]
    skies = [without_cmb(chain, 12) for chain in chains]
    covariance = np.einsum("ab,afl->abfl", np.eye(3), [noise_power(name, LMAX) for name in CHANNELS])
    for name, law in LAWS.items():
        covariance[:, :, 0] += np.multiply.outer(np.outer(law, law), POWER[name][: LMAX + 1])
    for i, j in np.ndindex(3, 3):
        first, second = (chains[k].fixed.channel_weight[..., : LMAX + 1] for k in (i, j))
        expected = np.einsum("afl,abfl,bfl->fl", first, covariance, second)
        ratio = np.average((pair_spectra(skies[i], skies[j]) / expected)[..., 8:], axis=-1, weights=range(8, LMAX + 1))
        assert standard_errors_from_zero(ratio - 1).max() < 5 and abs(ratio.mean() - 1) < 0.05, (i, j)


@pytest.mark.parametrize("kind", ["own depth", "optimal, own depth"])
def test_each_channel_has_the_pattern_of_its_own_depth_map(kind, tmp_path):
    base = survey(tmp_path, reconstruction__estimators=["TT"]).with_settings(footprint(kind, tmp_path))
    for name, hits in (("f090", 3 + X), ("f150", 3 - 2 * Z)):
        skies = without_cmb(chain_of(base.with_settings({"reconstruction.channels": [name]})), 6)
        variance = np.mean([hp.alm2map(sky.astype(complex), 32)[1:] ** 2 for sky in skies], axis=(0, 1))
        assert np.polyfit(1 / hits / np.mean(1 / hits), variance / variance.mean(), 1)[0] == pytest.approx(1, abs=0.2)


def test_a_pixel_that_one_channel_has_not_seen_is_masked_in_all(tmp_path):
    hp.write_map(tmp_path / "own.fits", (300 + 100 * X) * (Z > 0), column_units="uK arcmin", dtype=float)
    fixed = chain_of(survey(tmp_path, channels__f220__depth=tmp_path / "own.fits")).fixed
    np.testing.assert_array_equal(fixed.mask, Z > 0)
    level = np.sqrt(np.mean((300 + 100 * X[Z > 0]) ** 2))
    assert fixed.channel_noise[2, 0, 2] == pytest.approx(np.radians(level / 60) ** 2, rel=1e-3)


@pytest.fixture(scope="module")
def team(tmp_path_factory):
    """A folder with a team's skies, and their noise in splits, for each channel."""
    folder, (unlensed, total) = tmp_path_factory.mktemp("team"), realistic(64)
    for number in range(4):
        rng = np.random.default_rng(number)
        sky = random_sky(rng, 64, total)
        hp.write_alm(str(folder / f"phi_{number}.fits"), random_alm(rng, 64, unlensed.pp))
        np.save(folder / f"true_{number}.npy", sky)
        for name in CHANNELS:
            np.save(folder / f"signal_{name}_{number}.npy", [hp.almxfl(x, beam(name, 64)) for x in sky])
            for split in range(4):
                noise = [hp.almxfl(random_alm(rng, 64, 4 * x), beam(name, 64)) for x in noise_power(name, 64)]
                np.save(folder / f"noise_{name}_{number}_{split}.npy", noise)
        for name, (alm,) in observed(rng, sky).items():
            np.save(folder / f"sky_{name}_{number}.npy", alm)
    return folder


def from_files(folder, sky, **settings):
    files = {"potential": folder / "phi_{n}.fits", "sky": folder / sky, "observed": "channel" in sky}
    return survey(folder, simulations=files, sky__lmax=64, **{"reconstruction__estimators": ["TT"]} | settings)


def test_a_teams_channels_are_combined_with_their_beams_undone(team):
    chain = chain_of(from_files(team, "sky_{channel}_{n}.npy", reconstruction__deproject=["cib"]))
    ell, expected = hp.Alm.getlm(LMAX)[0], 0
    for name, weights in zip(CHANNELS, chain.fixed.channel_weight, strict=True):
        alm = [hp.resize_alm(x, 64, 64, LMAX, LMAX) for x in np.load(team / f"sky_{name}_1.npy")]
        expected += alm * (weights / beam(name, LMAX))[:, ell]
    np.testing.assert_allclose(chain.skies([1])[0], expected, rtol=1e-5, atol=1e-7)


def test_a_teams_noise_comes_by_channel_and_split(team):
    noise = {"simulations__noise": {"file": team / "noise_{channel}_{n}_{split}.npy", "units": "uK"}}
    with_beams, true = (
        chain_of(from_files(team, sky, foregrounds=None, **noise))
        for sky in ("signal_{channel}_{n}.npy", "true_{n}.npy")
    )
    assert true.fixed.plan.measurement.splits == 4
    assert relative_error(with_beams.skies([0, 2]), true.skies([0, 2])) < 1e-6
    offsets = true.split_offsets([0])[0].offsets
    assert np.mean(pair_spectra(offsets, offsets)[..., 10:] / true.fixed.cl_noise[:3, 10:]) == pytest.approx(3, rel=0.1)


def test_a_variant_reads_only_its_own_channels_and_a_missing_file_is_named(team, tmp_path):
    for number in range(4):
        for name in ("phi_{}.fits", "sky_f090_{}.npy"):
            (tmp_path / name.format(number)).symlink_to(team / name.format(number))
    settings = from_files(tmp_path, "sky_{channel}_{n}.npy", biases__pairs=False)
    with pytest.raises(lenssim.InputError, match=r"simulations\.sky\[f150\] lacks 4 of its files: .*sky_f150_0\.npy"):
        compute(settings)
    alone = compute(settings.with_settings({"reconstruction.channels": ["f090"]}))
    whole = from_files(team, "sky_{channel}_{n}.npy", biases__pairs=False, variants__x__reconstruction__channels="f090")
    xr.testing.assert_equal(analyses(lenssim.simulate(whole))["x"].compute(scheduler="synchronous"), alone)


def test_masking_the_combination_is_masking_each_channel(tmp_path):
    """Drawn skies are combined first, and files are masked first. The common beam makes the two agree."""
    hp.write_map(tmp_path / "even.fits", np.ones(12), dtype=float)
    base = survey(tmp_path, lmax=64, experiment__mask={"latitude": 20, "apodization": 20}, foregrounds=None)
    apart = base.with_settings({"channels.f090.depth": {"file": tmp_path / "even.fits", "kind": "hits"}})
    fixed, expected = chain_of(base).fixed, chain_of(apart).skies([0])
    narrowest = fixed.with_arrays(beam=fixed.channel_beam[2, 0], beam_p=fixed.channel_beam[2, 1])
    ours, other = (relative_error(build_chain(each).skies([0]), expected) for each in (fixed, narrowest))
    assert ours < 1e-4 and ours < other / 10
