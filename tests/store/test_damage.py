"""Whatever file of a store is lost or damaged, `validate` names it, and `run` mends it and recomputes nothing else."""

import json
import random
import shutil

import pytest
import xarray as xr
import zarr
from support import ROOT, campaign, store_bytes

import lenssim
from lenssim.campaign.plan import Plan
from lenssim.cli.app import app
from lenssim.simulation.chain import prepared
from lenssim.store.layout import Layout
from lenssim.store.location import Location
from lenssim.store.record import NEXT_COPY
from lenssim.store.writing import prepare_store

MASK = ROOT / "tests/stores/format-1/mask.fits"
SURVEY = {"experiment": {"mask": MASK}, "biases": {"mean_field": 20}, "sky": {"lensing": "exact"}}
SURVEY |= {"reconstruction": {"estimators": ["TT"]}, "output": {"alms": True}}
# The survey's store has every kind of file that the plain one has, and those of the mean field.
CAMPAIGNS = {"plain": campaign(10, lmax=16), "survey": campaign(10, lmax=16, **SURVEY)}
KINDS = ["root", "copy of the root", "fixed metadata", "filled metadata", "coordinate", "fixed", "measured", "done"]
KINDS += ["mean_field"]
WAYS = ["deleted", "emptied", "truncated", "flipped"]


@pytest.fixture(scope="module")
def sound(client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    for name, settings in CAMPAIGNS.items():
        lenssim.run(settings, folder / name, client, progress=False)
    return folder


def kind_of(key, dataset):
    name, _, file = key.partition("/")
    if not file or file == "root.json":
        return "copy of the root" if file else "root"
    filled = name not in dataset.coords and ("realization" in dataset[name].dims or name.startswith("mean_field"))
    if file == "zarr.json":
        return "filled metadata" if filled else "fixed metadata"
    if not filled:
        return "coordinate" if name in dataset.coords else "fixed"
    return name if name in ("done", "mean_field") else "measured"


def damage(path, way, rng):
    data = bytearray(path.read_bytes())
    at = rng.randrange(1, len(data))
    if way == "flipped":
        data[at] ^= 1 << rng.randrange(8)
    path.unlink() if way == "deleted" else path.write_bytes({"emptied": b"", "truncated": data[:at]}.get(way, data))


def complaint(store):
    try:
        result = lenssim.validate(store, tolerance=1)
    except lenssim.InputError as error:
        return str(error)
    assert "the same `lenssim run`" in result.summary
    return " ".join(result.notes)


def write_times(store):
    return {str(path.relative_to(store)): path.stat().st_mtime_ns for path in store.rglob("*") if path.is_file()}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_file_damaged_in_each_way(sound, tmp_path, client, kind):
    rng, store = random.Random(kind), shutil.copytree(sound / "survey", tmp_path / "s")
    whole, dataset = store_bytes(store), xr.open_zarr(store)
    kinds = {key: kind_of(key, dataset) for key in whole}
    assert set(kinds.values()) == set(KINDS)
    for way in WAYS:
        key = rng.choice([key for key in whole if kinds[key] == kind])
        damage(store / key, way, rng)
        assert f": {key}" in complaint(store), way
        before = write_times(store)
        lenssim.run(CAMPAIGNS["survey"], store, client, progress=False)
        assert store_bytes(store) == whole, (key, way)
        block = [x for x in whole if kinds[x] in ("measured", "done") and x.split(".")[1] == key.split(".")[1]]
        written = {x for x, time in write_times(store).items() if before.get(x) != time}
        assert written == (set(block) if kind in ("measured", "done") else {key}), (key, way)


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["mean_field", "realization", "done", "mask"])
def test_a_deleted_array_is_rebuilt(sound, tmp_path, client, folder):
    shutil.rmtree((store := shutil.copytree(sound / "survey", tmp_path / "s")) / folder)
    assert f"{folder}/c.0" in complaint(store)
    lenssim.run(CAMPAIGNS["survey"], store, client, progress=False)
    assert store_bytes(store) == store_bytes(sound / "survey")


@pytest.mark.parametrize("key", ["zarr.json", "realization/zarr.json", "cl_cross/zarr.json"])
def test_a_store_that_lost_metadata_extends(sound, tmp_path, client, undisturbed, key):
    ((store := shutil.copytree(sound / "plain", tmp_path / "s")) / key).write_bytes(b"")
    lenssim.run(campaign(20, lmax=16), store, client, progress=False)
    assert store_bytes(store) == undisturbed(campaign(20, lmax=16))


def test_a_root_that_is_altered_or_lost_does_not_admit_another_campaign(sound, tmp_path, client):
    root = (store := shutil.copytree(sound / "plain", tmp_path / "s")) / "zarr.json"
    root.write_text(root.read_text().replace(r"seed\":0", r"seed\":1"))
    assert json.loads(json.loads(root.read_text())["attributes"]["campaign"])["seed"] == 1
    for _ in ("altered", "lost"):
        assert "damaged: zarr.json" in complaint(store)
        with pytest.raises(lenssim.InputError, match="seed is 0 in the store"):
            lenssim.run(CAMPAIGNS["plain"].with_settings({"seed": 1}), store, client)
        root.unlink(missing_ok=True)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_what_a_user_adds_is_no_damage_and_is_kept(sound, tmp_path, client):
    store = shutil.copytree(sound / "plain", tmp_path / "s")
    group = zarr.open_group(store, mode="r+", use_consolidated=False)
    group.attrs["note"] = "for the paper"
    group.create_array("mine", shape=(3,), dtype=float, dimension_names=["x"])[:] = 7
    zarr.consolidate_metadata(store)
    assert not lenssim.validate(store).notes
    extended = lenssim.run(campaign(12, lmax=16), store, client, progress=False)
    assert (extended.attrs["note"], list(extended["mine"].values)) == ("for the paper", [7, 7, 7])


@pytest.mark.slow
def test_the_record_of_a_teams_files(tmp_path, client, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ours.toml").write_text("realizations = 4\nreconstruction.lmax = 16")
    app(["export", "ours.toml", "--out=out", f"--scheduler={client.scheduler.address}"], standalone_mode=False)
    theirs, store = lenssim.Campaign.from_toml("out/campaign.toml", {"simulations.estimates": {}}), tmp_path / "s"
    lenssim.run(theirs, store, client, progress=False)
    whole, rng = store_bytes(store), random.Random(0)
    for way in WAYS:
        damage(store / "simulations.npz", way, rng)
        assert ": simulations.npz" in complaint(store), way
        before = write_times(store)
        lenssim.run(theirs, store, client, progress=False)
        assert store_bytes(store) == whole, way
        assert {x for x, time in write_times(store).items() if before.get(x) != time} == {"simulations.npz"}
    app(["merge", "s", "s", "--out=merged"], standalone_mode=False)
    assert "damaged" not in " ".join(lenssim.validate("merged").notes)


class Killed(BaseException):
    pass


def test_a_driver_that_dies_at_any_write_of_an_extension_leaves_the_store_sound(sound, tmp_path, monkeypatch):
    store, before = shutil.copytree(sound / "plain", tmp_path / "s"), lenssim.validate(sound / "plain")
    fixed, write, summaries = prepared(Plan(campaign(20, lmax=16))), Location.write, []

    def write_and_die(*arguments):
        write(*arguments)
        raise Killed

    monkeypatch.setattr(Location, "write", write_and_die)
    while True:
        try:
            if (store / NEXT_COPY).exists():  # which each new try would write again, and die
                monkeypatch.setattr(Location, "write", lambda *x: (write if x[1] == NEXT_COPY else write_and_die)(*x))
            prepare_store(Location.of(store), fixed)
            break
        except Killed:
            summaries.append(lenssim.validate(store).summary)
    assert summaries == [before.summary] * (len(Layout(fixed).variables) + 4)
