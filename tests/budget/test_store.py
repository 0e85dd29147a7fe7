"""Contaminants in a store, and the command."""

import json
import os
import shutil
import signal

import numpy as np
import pytest
from budgets import ten_contaminants
from channel_surveys import chain_of
from processes import command, finish, start
from support import campaign, store_bytes, wait_until

import lenssim
from lenssim.add_ons.contaminants.spoiled import Spoiler
from lenssim.campaign.variants import JointPlan
from lenssim.execution.cost import estimate_cost
from lenssim.simulation.block import measure_block
from lenssim.store.location import Location
from lenssim.store.merge import merge

BASELINE = {"biases.pairs": True, "reconstruction.estimators": ["TT"], "output.block_size": 2}
ADDED = {
    "contaminants.gain.gain": 0.01,
    "contaminants.dusty.sources": {"depth": 3000.0, "density": 0.05},
    "budget.realizations": 5,
}
PLAIN = campaign(8, 16).with_settings(BASELINE)
WHOLE = PLAIN.with_settings(ADDED)


@pytest.fixture(scope="module")
def stores(tmp_path_factory, client):
    """A finished store without contaminants, and one that had them from the start."""
    folder = tmp_path_factory.mktemp("stores")
    for name, settings in (("plain", PLAIN), ("whole", WHOLE)):
        lenssim.run(settings, folder / name, client, progress=False)
    return folder / "plain", folder / "whole"


def test_contaminants_leave_the_baselines_bits_alone(stores):
    plain, whole = map(store_bytes, stores)
    chunks = {key: digest for key, digest in plain.items() if "/" in key and "root.json" not in key}
    assert len(chunks) > 50 and chunks.items() <= whole.items()
    assert sorted(key for key in whole if key.startswith("contaminant_estimates_gain/c")) == [
        f"contaminant_estimates_gain/c.{block}.0.0.0.0" for block in range(3)
    ]


def test_they_are_added_to_a_finished_store_one_at_a_time(stores, tmp_path, client):
    store = shutil.copytree(stores[0], tmp_path / "store")
    lenssim.run(
        PLAIN.with_settings({"contaminants.gain": {"gain": 0.01, "realizations": 5}}), store, client, progress=False
    )
    lenssim.run(WHOLE, store, client, progress=False)
    assert store_bytes(store) == store_bytes(stores[1])
    lenssim.run(WHOLE.with_settings({"contaminants.gain.marginalize": True}), store, client, progress=False)
    assert lenssim.budget(store)["marginalized"].values.tolist() == [False, True]
    with pytest.raises(lenssim.InputError, match=r"gain.gain is 0.01 in the store, but 0.02 here.*another name"):
        lenssim.run(WHOLE.with_settings({"contaminants.gain.gain": 0.02}), store, client, progress=False)


@pytest.mark.slow
def test_a_kill_while_they_are_added_changes_no_bit(stores, tmp_path, client, coarse_flat_sky):
    store = shutil.copytree(stores[0], tmp_path / "store")
    options = [f"--set={key}={json.dumps(x)}" for key, x in (BASELINE | ADDED).items() if "sources" not in key]
    options += ["--set=contaminants.dusty.sources={depth=3000.0,density=0.05}", "--realizations=8", "--lmax=16"]
    driver = start("run", *options, "--workers", 1, "--out", store)
    wait_until(lambda: list(store.glob("contaminant_estimates_*/c.*")) or driver.poll() is not None, interval=0.002)
    os.killpg(driver.pid, signal.SIGKILL)
    assert finish(driver).returncode == -signal.SIGKILL
    assert lenssim.validate(store).realizations == 8
    with pytest.raises(lenssim.InputError, match=r"\[contaminants.gain\] is unfinished"):
        lenssim.budget(store)
    lenssim.run(WHOLE, store, client, progress=False)
    assert store_bytes(store) == store_bytes(stores[1])


@pytest.mark.slow
def test_a_merged_store_has_the_budget_of_its_first_skies(stores, tmp_path, client):
    for name, first, count in (("a", 0, 2), ("b", 2, 6)):
        lenssim.run(
            WHOLE.with_settings({"first": first, "realizations": count}), tmp_path / name, client, progress=False
        )
    merge([Location.of(tmp_path / name) for name in "ab"], Location.of(tmp_path / "both"))
    assert lenssim.budget(tmp_path / "both").identical(lenssim.budget(stores[1]))


def test_maps_are_kept_in_the_store(tmp_path, client):
    settings = PLAIN.with_settings(
        {"realizations": 6, "budget.realizations": 2, "contaminants": ten_contaminants(tmp_path, 50)}
    )
    stored = lenssim.budget(lenssim.run(settings, tmp_path / "store", client, progress=False))
    assert stored.identical(lenssim.budget(lenssim.simulate(settings).compute(scheduler="synchronous")))
    assert stored["shift"].sel(contaminant=["gain_map", "pointing"]).all()


def test_adding_them_reconstructs_no_other_sky(monkeypatch):
    chain = chain_of(WHOLE)
    monkeypatch.setattr(type(chain.filter), "__call__", lambda *_: pytest.fail("a sky was filtered"))
    results = measure_block(chain, [6, 7], only_add_ons=True)
    assert np.isnan(results["contaminant_estimates_gain"]).all() and results["contaminant_done_gain"].all()


def test_a_dry_run_counts_their_few_skies(monkeypatch):
    monkeypatch.setattr(Spoiler, "spectra", lambda *_: pytest.fail("the budget's skies were timed"))
    long = {"realizations": 400, "budget.realizations": 16}
    times = estimate_cost(JointPlan(WHOLE.with_settings(long))).seconds["baseline"]
    assert times.inside > times.sky > 0


def test_the_command_prints_the_tables_or_json(stores):
    result = lenssim.budget(stores[1], bands=[2, 8, 16]).sel(estimator="TT")
    printed = command("budget", stores[1], "--bands", "2,8,16").stdout
    gain = next(line for line in printed.splitlines() if line.startswith("gain"))
    assert f"{float(result['shift_fixed_n0_sigmas'].sel(contaminant='gain')):+.2f}" in gain.split()
    assert all(word in printed for word in ("trispectrum", "8–16", "CMB spectra", "0.3σ"))
    content = json.loads(command("budget", stores[1], "--bands", "2,8,16", "--json").stdout)
    assert np.ravel(content["data_vars"]["shift"]["data"]).tolist() == result["shift"].values.tolist()
    assert "Choose from TT" in command("budget", stores[1], "--estimator", "EB", status=2).stderr
    assert "[contaminants.gain]" in command("budget", stores[0], status=2).stderr


def test_the_report_draws_the_budget(stores, tmp_path, coarse_flat_sky):
    labels = lenssim.figures(stores[1])["budget"].axes[0].get_yticklabels()
    assert [label.get_text() for label in labels] == ["dusty", "gain"]
