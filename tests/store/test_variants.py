"""Variants: other analyses of the same skies, in one store."""

import json
import pickle
import shutil

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from support import ROOT, campaign, compute, random_alm, random_sky, realistic, store_bytes
from typer.testing import CliRunner

import lenssim
from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan, plan_of
from lenssim.campaign.variants import JointPlan
from lenssim.cli.app import app
from lenssim.execution import tasks
from lenssim.execution.cost import estimate_cost
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import build_chain, build_chains, in_turn
from lenssim.simulation.diagonal import DiagonalFilter
from lenssim.simulation.drawn import DrawnSource
from lenssim.simulation.memory import worker_memory
from lenssim.store.location import Location
from lenssim.store.merge import merge
from lenssim.store.reading import stored_attributes
from lenssim.store.variants import analyses, as_dataset, location_of, variant_names

pytestmark = pytest.mark.slow

BASELINE = campaign(
    4,
    16,
    sky={"lensing": "exact"},
    experiment={"mask": ROOT / "tests/stores/format-1/mask.fits"},
    reconstruction={"estimators": ["TT", "EB"], "precision": "double"},
    biases={"mean_field": 2},
    output={"block_size": 2},
)
VARIANTS = {
    "narrow": {"experiment.mask": {"latitude": 30, "apodization": 20}},
    "pol": {"reconstruction.estimators": ["POL"], "reconstruction.curl": True},
    "whole": {"experiment.mask": False, "reconstruction.lmax": 12},
}


def with_variants(*names, **settings):
    return BASELINE.with_settings({"variants": {name: VARIANTS[name] for name in names}} | settings)


@pytest.fixture(scope="module")
def run(client):
    return lambda settings, path, **options: lenssim.run(settings, path, client, progress=False, **options)


@pytest.fixture(scope="module")
def finished(run, tmp_path_factory):
    path = tmp_path_factory.mktemp("variants") / "s.zarr"
    return path, run(with_variants(*VARIANTS), path)


@pytest.fixture
def store(finished):
    return finished[0]


@pytest.fixture
def copy(store, tmp_path):
    return shutil.copytree(store, tmp_path / "moved.zarr")


def times(path):
    return {str(file.relative_to(path)): file.stat().st_mtime_ns for file in path.rglob("*") if file.is_file()}


def rewritten(path, before):
    return {name for name, time in times(path).items() if before.get(name) != time}


def assert_same_to_rounding(found, expected, tolerance):
    assert set(found.variables) == set(expected.variables)
    for name, values in expected.variables.items():
        if values.dtype.kind in "fc":
            scale = np.abs(values.values[np.isfinite(values.values)]).max()
            np.testing.assert_allclose(found[name], values, rtol=0, atol=tolerance * scale, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], values, err_msg=name)


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_is_a_separate_campaign_on_the_same_skies(store, name):
    changes = {key: None if value is False else value for key, value in VARIANTS[name].items()}
    separate = compute(BASELINE.with_settings(changes | {"sky.lmax": 32}))
    assert_same_to_rounding(as_dataset(store, name), separate, 1e-9)


def test_the_baseline_keeps_its_bits_and_an_added_variant_is_all_that_is_computed(store, run, tmp_path):
    run(BASELINE, path := tmp_path / "s.zarr")
    alone, together = store_bytes(path), store_bytes(store)
    assert {name for name in alone if alone[name] != together[name]} == {"zarr.json"}  # which lists the groups
    xr.testing.assert_identical(xr.open_zarr(path), xr.open_zarr(store))
    before = times(path)
    run(with_variants("whole"), path)
    assert {name for name in rewritten(path, before) if not name.startswith("variants/")} == {"zarr.json"}
    assert store_bytes(path / "variants/whole") == store_bytes(store / "variants/whole")


def test_each_sky_is_lensed_once_and_masked_once_by_each_mask(store, monkeypatch):
    counts = {"lensed": 0, "observed": 0}

    def count(owner, method, key, skies):
        real = getattr(owner, method)

        def counted(self, given, *more, **options):
            counts[key] += len(skies(given))
            return real(self, given, *more, **options)

        monkeypatch.setattr(owner, method, counted)

    count(DrawnSource, "_lensed", "lensed", list)
    count(DiagonalFilter, "__call__", "observed", lambda data: data.noise)
    location = Location.of(store)
    attributes = {x: json.dumps(stored_attributes(location_of(location, x))) for x in ("baseline", *VARIANTS)}
    job = tasks.Job(location, attributes["baseline"], pickle.dumps(None), 1, tuple(attributes.items())[1:])
    context = tasks.Context(job)
    tasks.block(context, 0, lambda _: None, *attributes)
    assert counts == {"lensed": 2 * 3, "observed": 2 * 3 * 3}  # two realizations, each with two partners
    tasks.group(context, 0, lambda _: None, *attributes)
    assert counts == {"lensed": 7, "observed": 21}


def test_xarray_shows_every_analysis(store):
    tree = xr.open_datatree(store, engine="zarr")
    assert set(tree["variants"].children) == set(VARIANTS)
    xr.testing.assert_identical(tree["variants/narrow"].to_dataset(), xr.open_zarr(store, group="variants/narrow"))
    found = tree["variants/pol"]["cl_cross"].sel(variant_estimator="POL")
    np.testing.assert_array_equal(found, as_dataset(store, "pol")["cl_cross"].sel(estimator="POL"))


def test_datasets_bring_their_variants_along(finished):
    store, returned = finished
    assert list(analyses(returned)) == ["baseline", *VARIANTS]
    assert variant_names(xr.open_zarr(store)) == [*VARIANTS]
    lazy = analyses(lenssim.simulate(with_variants("whole")).isel(realization=[2, 3]))["whole"]
    np.testing.assert_array_equal(lazy["cl_n1"].compute(scheduler="synchronous"), as_dataset(store, "whole").cl_n1[2:])
    with pytest.raises(lenssim.InputError, match=r"no variant 'wide'\. Choose from baseline, narrow, pol, whole"):
        lenssim.validate(returned, variant="wide")


def test_damage_in_a_variant_is_named_and_mended_alone(store, copy, run):
    (copy / "variants/narrow/cl_cross/c.1.0.0").write_bytes(b"spoilt")
    (copy / "variants/pol/mean_field/c.0.0.0").unlink()
    (copy / "variants/whole/variant_L/c.0").unlink()
    lines = CliRunner().invoke(app, ["validate", str(copy)]).stdout.splitlines()
    assert lines[-3].startswith("Variant narrow: inconclusive: 2 realizations are damaged")
    assert "mean_field/c.0.0.0" in lines[-2]
    assert "variant_L/c.0 cannot be read" in lines[-1]
    root = (copy / "zarr.json").read_text()
    (copy / "zarr.json").write_text(root.replace("variants/pol/done", "variants/pol/dome"))
    with pytest.raises(lenssim.InputError, match=r"damaged: zarr\.json"):
        lenssim.validate(copy)
    before = times(copy)
    run(with_variants(*VARIANTS), copy)
    assert {name for name in rewritten(copy, before) if "/cl_cross/" in f"/{name}"} == {
        "variants/narrow/cl_cross/c.1.0.0"
    }
    assert store_bytes(copy) == store_bytes(store)


def test_ranges_merge_and_extend(store, run, tmp_path):
    run(with_variants(realizations=1), first := tmp_path / "a.zarr")
    run(with_variants("pol", first=1, realizations=2), second := tmp_path / "b.zarr")
    present = merge([Location.of(first), Location.of(second)], Location.of(joined := tmp_path / "c.zarr"))
    assert present.tolist() == [False, True, True]
    assert as_dataset(joined)["done"].all()
    status = CliRunner().invoke(app, ["status", str(joined)])
    assert status.exit_code == 3
    assert "Variant pol: 2 of 3 realizations are done" in status.stdout
    run(with_variants("pol"), joined)
    found, expected = store_bytes(joined), store_bytes(store)
    assert {name for name in found if found[name] != expected[name]} == {"zarr.json"}  # which lists fewer groups
    assert store_bytes(joined / "variants/pol") == store_bytes(store / "variants/pol")


def test_a_store_keeps_a_variant_that_the_campaign_lacks_or_has_changed(store, copy, run):
    refused = {
        "variant narrow that this campaign lacks": with_variants(realizations=6),
        "variants/pol belongs to another campaign: reconstruction.curl.*another name": with_variants(
            "pol", **{"variants.pol.reconstruction.curl": False}
        ),
    }
    for words, settings in refused.items():
        with pytest.raises(lenssim.InputError, match=words):
            run(settings, copy)
    assert store_bytes(copy) == store_bytes(store)
    shutil.rmtree(copy / "variants/narrow")
    assert list(analyses(run(BASELINE, copy))) == ["baseline", "pol", "whole"]
    assert set(xr.open_datatree(copy, engine="zarr")["variants"].children) == {"pol", "whole"}


@pytest.mark.parametrize("deleted", [["zarr.json", "realization"], ["cl_total", "beam", "done"]])
def test_stray_files_and_a_half_deleted_variant_leave_the_rest_usable(store, copy, run, tmp_path, deleted):
    (copy / "variants/README").write_text("Our variants.")
    (copy / "variants/plots").mkdir()
    (copy / "variants/plots/narrow.png").write_bytes(b"")
    assert CliRunner().invoke(app, ["status", str(copy)]).exit_code == 0
    for path in (copy / "variants/narrow" / name for name in deleted):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    with pytest.warns(lenssim.LenssimWarning, match="The variant narrow is left out"):
        assert list(analyses(run(with_variants("pol"), copy))) == ["baseline", "pol", "whole"]
        status = CliRunner().invoke(app, ["status", str(copy)])
        assert merge([Location.of(copy)], Location.of(tmp_path / "merged")).all()
    assert (status.exit_code, status.stdout.count("4 of 4 realizations are done")) == (3, 3)
    assert lenssim.validate(copy).summary == lenssim.validate(store).summary
    if "zarr.json" in deleted:
        with pytest.raises(lenssim.InputError, match=r"narrow is half deleted.*Delete the rest"):
            run(with_variants("narrow"), copy)


def test_validate_judges_the_variant_that_is_named(store):
    chosen = CliRunner().invoke(app, ["validate", str(store), "--variant", "pol", "--json"])
    assert list(json.loads(chosen.stdout)["estimators"]) == ["POL"]


def test_the_dry_run_counts_every_analysis(store):
    joint = estimate_cost(JointPlan(with_variants(*VARIANTS)))
    assert joint.files == len(store_bytes(store))
    assert joint.worker_bytes > worker_memory(Plan(BASELINE))


def test_a_variant_that_observes_more_multipoles_leaves_the_baseline_alone(tmp_path):
    """Its mask brings power down from beyond what the baseline lenses. Twins and both filters come along."""
    plain = campaign(1, 8, sky={"paired": True}, reconstruction={"estimators": ["TT"], "precision": "double"})
    hp.write_map(mask := str(tmp_path / "mask.fits"), 1.0 * (np.abs(hp.pix2vec(8, np.arange(768))[2]) > 0.3))
    optimal = {"experiment.mask": mask, "reconstruction.filter": "optimal"}
    optimal |= {"experiment.noise_t": 300, "biases.mean_field": 0, "biases.pairs": False}
    variants = {"solved": optimal, "solved-gmv": optimal | {"reconstruction.estimators": ["GMV"]}}
    plans = JointPlan(plain.with_settings({"variants": variants})).analyses
    for name, chain in in_turn(build_chains({name: make_fixed(plan) for name, plan in plans.items()})):
        alone = measure_block(build_chain(chain.fixed), [0])
        np.testing.assert_equal(measure_block(chain, [0]), alone, err_msg=name)


@pytest.mark.filterwarnings("ignore:Band powers will be refused")
def test_variants_of_files_follow_a_file_that_changes(run, tmp_path):
    unlensed, total = realistic(32)

    def write(number, seed):
        rng = np.random.default_rng(seed)
        hp.write_alm(str(tmp_path / f"sky_{number}.fits"), list(random_sky(rng, 32, total)), overwrite=True)
        hp.write_alm(str(tmp_path / f"phi_{number}.fits"), random_alm(rng, 32, unlensed.pp), overwrite=True)

    for number in range(3):
        write(number, number)
    files = {"sky": str(tmp_path / "sky_{n}.fits"), "potential": str(tmp_path / "phi_{n}.fits")}
    choice = {"estimators": ["TT"], "precision": "double"}
    plain = campaign(3, 16, spectra={"unlensed": "planck-2018"}, simulations=files, reconstruction=choice)
    changes = {"reconstruction.lmax": 12}
    run(settings := plain.with_settings({"variants.low": changes}), path := tmp_path / "s.zarr")
    write(1, 99)
    with pytest.raises(lenssim.InputError, match=r"variant low that this campaign lacks.*sky_1\.fits"):
        run(plain, path)
    separate = compute(plain.with_settings(changes | {"sky.lmax": 32}))
    assert_same_to_rounding(analyses(run(settings, path))["low"], separate, 1e-9)


def test_variants_halve_the_default_blocks_of_a_large_campaign():
    def block_size(lmax, **settings):
        variants = {"plain": {"reconstruction.estimators": ["TT"]}}
        campaign = lenssim.Campaign(reconstruction={"lmax": lmax}, variants=variants, **settings)
        (size,) = {plan.output.block_size for plan in JointPlan(campaign).analyses.values()}
        return size

    assert (block_size(2000), block_size(3000), block_size(3000, output={"block_size": 4})) == (8, 2, 4)


def test_a_store_keeps_its_blocks_when_a_large_campaign_gains_variants(tmp_path, client, monkeypatch):
    monkeypatch.setattr("lenssim.campaign.variants.LARGE_LMAX", 10)
    campaign = lenssim.Campaign(realizations=2, reconstruction={"lmax": 20, "estimators": ["TT"]})
    lenssim.run(campaign, tmp_path / "store", client, progress=False)
    with_variant = campaign.with_settings({"variants.lower.reconstruction.lmax": 18})
    dataset = lenssim.run(with_variant, tmp_path / "store", client, progress=False)
    assert JointPlan(with_variant).output.block_size == 4
    assert [plan_of(each).output.block_size for each in analyses(dataset).values()] == [8, 8]
