"""A resumed run computes no theory again, and a finished store keeps no partial sums."""

import shutil

import healpy as hp
import numpy as np
import pytest
from support import ROOT, campaign, store_bytes

import lenssim
from lenssim.campaign.inputs import Inputs
from lenssim.execution import scheduling


@pytest.fixture(scope="module")
def finished(client, tmp_path_factory):
    """A store with a variant, and its settings."""
    folder = tmp_path_factory.mktemp("finished")
    hp.write_map(folder / "mask.fits", 1.0 * (np.arange(768) > 200), dtype="f4")
    settings = campaign(2, 16, experiment={"mask": folder / "mask.fits"}, biases={"mean_field": 20, "pairs": False})
    settings = settings.with_settings({"reconstruction.estimators": ["TT"], "variants.low.reconstruction.lmax": 12})
    lenssim.run(settings, folder / "store", client, progress=False)
    return folder / "store", settings


def test_a_store_extends_on_its_own_theory(finished, tmp_path, client, undisturbed, monkeypatch):
    longer, store = finished[1].with_settings({"realizations": 3}), shutil.copytree(finished[0], tmp_path / "store")
    expected = undisturbed(longer)
    monkeypatch.delattr(Inputs, "theory")
    monkeypatch.delattr("lenssim.campaign.fixed.with_expectations")
    lenssim.run(longer, store, client, progress=False)
    assert store_bytes(store) == expected
    assert not [key for key in expected if "mean_field_sum" in key]


def test_another_mask_is_still_noticed(finished, tmp_path, client):
    hp.write_map(tmp_path / "mask.fits", 1.0 * (np.arange(768) > 201), dtype="f4")
    with pytest.raises(lenssim.InputError, match=r"experiment\.mask holds other numbers"):
        lenssim.run(finished[1].with_settings({"experiment.mask": tmp_path / "mask.fits"}), finished[0], client)


def test_a_lost_half_needs_only_its_own_groups_and_those_that_are_whole_are_kept(
    finished, tmp_path, client, monkeypatch
):
    store, dealt, submit = shutil.copytree(finished[0], tmp_path / "store"), [], scheduling._Tasks._submit
    (store / "mean_field/c.1.0.0").unlink()

    def stopping_before_the_half(tasks, task, *arguments):
        if task.stage == 1 and len(dealt) == 2 and (store / "mean_field_sum/c.3.0.0").stat().st_size:
            raise KeyboardInterrupt
        dealt.append((task.stage, task.chunk))
        submit(tasks, task, *arguments)

    monkeypatch.setattr(scheduling._Tasks, "_submit", stopping_before_the_half)
    with pytest.raises(KeyboardInterrupt):
        lenssim.run(finished[1], store, client, progress=False)
    (store / "mean_field_sum/c.3.0.0").write_bytes(b"")
    lenssim.run(finished[1], store, client, progress=False)
    assert dealt == [(0, 2), (0, 3), (0, 3), (1, 1)]
    assert store_bytes(store) == store_bytes(finished[0])


@pytest.mark.slow
def test_an_older_store_keeps_its_sums_and_mends_a_half_from_them(tmp_path, client, monkeypatch):
    shutil.unpack_archive(ROOT / "tests/stores/edd2b6e.tar.xz", tmp_path)
    store, settings = tmp_path / "ground.zarr", lenssim.Campaign.from_toml(tmp_path / "ground.toml")
    before = {key: digest for key, digest in store_bytes(store).items() if key.startswith("mean_field")}
    written = (store / "mean_field_sum/c.0.0.0").stat().st_mtime_ns
    (store / "mean_field/c.0.0.0").unlink()
    assert lenssim.run(settings, store, client, progress=False)["mean_field_sum"].notnull().all()
    assert before.items() <= store_bytes(store).items()
    assert (store / "mean_field_sum/c.0.0.0").stat().st_mtime_ns == written
