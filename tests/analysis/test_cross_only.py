"""Band powers from splits, and from a user's files of them."""

import numpy as np
import pytest
from support import campaign

import lenssim
from lenssim.analysis.band_powers import BandSamples, debiased, raw_power
from lenssim.campaign.plan import Plan, plan_of
from lenssim.simulation.block import Simulator
from lenssim.store.reading import as_dataset, fixed_part

pytestmark = pytest.mark.slow

LMAX, COUNT = 48, 48
SETTINGS = {
    "experiment": {
        "noise_t": 6000,
        "noise_p": 10,
        "beam_fwhm": 0,
        "splits": 4,
        "mask": {"latitude": 15, "apodization": 20},
    },
    "sky": {"lensing": "exact"},
    "reconstruction": {"estimators": ["TT", "EE"]},
    "biases": {"mean_field": 32},
}


@pytest.fixture(scope="module")
def store(client, tmp_path_factory):
    lenssim.run(
        campaign(COUNT, LMAX, **SETTINGS), path := tmp_path_factory.mktemp("splits") / "store", client, progress=False
    )
    return path


def test_only_the_cross_only_power_survives_twice_the_noise(store):
    dataset = as_dataset(store)
    plan, fixed, bands = plan_of(dataset), fixed_part(dataset), BandSamples.of(dataset, [2, 20, 35, LMAX])
    noisier = Simulator(Plan(plan.campaign.with_settings({"seed": 1})), fixed.assign(cl_noise=2 * fixed.cl_noise))
    data = noisier.block(range(COUNT), dataset.mean_field.values)
    deviations = {}
    for kind, raw, own in (("ordinary", raw_power(data), bands), ("cross-only", data["cl_split"], bands.of_splits())):
        powers = lenssim.band_powers(dataset, bands=[2, 20, 35, LMAX], cross_only=kind == "cross-only")
        found = debiased(raw @ bands.matrix.T, own.corrections())
        error = np.hypot(found.std(axis=0, ddof=1) / COUNT**0.5, powers.error.values)
        deviations[kind] = abs(found.mean(axis=0) - powers.input.values) / error
        assert (abs(powers["mean"] - powers.input) < 4 * powers.error).all()
    assert deviations["ordinary"].min() > 5
    assert deviations["cross-only"].max() < 3.5


def test_a_campaign_without_splits_has_no_cross_only_power():
    with pytest.raises(lenssim.InputError, match=r"experiment\.splits = 4"):
        lenssim.band_powers(lenssim.simulate(campaign(4, 16, biases={"pairs": True})), cross_only=True)
