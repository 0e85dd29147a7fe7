"""A batch gives the same samples in any order, and frees its large arrays."""

import gc
import weakref

import numpy as np
import pytest
from tracers import CAP, survey, tracer, written

from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.simulation.batch import Batch, work_for
from lenssim.simulation.chain import build_chain
from lenssim.simulation.measurements import MeanField, measurements_of

ORDERS = {"drawn partners": ({}, range(2)), "neighbours": ({"biases.share": 0.5}, range(8, 10))}


@pytest.fixture(params=ORDERS)
def new_batch(request, tmp_path, coarse_flat_sky):
    settings, numbers = ORDERS[request.param]
    skies = {"sky.lensing": "exact", "sky.paired": True, "experiment.mask": written(tmp_path / "mask.fits", CAP)}
    extras = {"biases.pairs": True, "experiment.splits": 4, "experiment.fourier_cut": {"m": 1}}
    template = {"delensing.tracers": ["EB", "galaxies"], "delensing.lmax": 8, "reconstruction.lmin_b": 10}
    chain = build_chain(make_fixed(Plan(survey(10, skies, extras, tracer(tmp_path), template, settings))))
    in_share = not settings
    return lambda: Batch(chain, numbers, MeanField.of(None, 1), in_share=in_share), in_share


def measured_in_order(batch, kinds):
    found = {}
    for kind in kinds:
        sample = batch.samples(kind)[-1]
        for name, measurement in measurements_of(batch.plan).items():
            if measurement.needs is kind and measurement.on(batch.plan, batch.numbers)[-1]:
                found[name] = measurement.compute(sample)
    return found


def test_the_order_of_the_kinds_changes_no_bit(new_batch):
    make, in_share = new_batch
    kinds = list(work_for(make().plan, in_share=in_share))
    usual = measured_in_order(make(), kinds)
    assert len(kinds) == (10 if in_share else 6)
    np.testing.assert_equal(measured_in_order(make(), kinds[::-1]), usual)
    np.testing.assert_equal(measured_in_order(make(), kinds[1::2] + kinds[::2]), usual)

    gc.disable()  # a cycle of references would keep the skies until the next collection
    try:
        measured_in_order(batch := make(), kinds)
        assert not {"data", "skies", "_all_estimates"} & set(vars(batch))
        reference = weakref.ref(batch)
        del batch
        assert reference() is None
    finally:
        gc.enable()
