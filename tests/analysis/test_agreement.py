"""Splits against their coadd and each other."""

import healpy as hp
import numpy as np
import pytest
from support import random_sky, realistic

import lenssim
from lenssim.analysis.agreement import check_splits
from lenssim.files.sky import sky_of_maps

LMAX, NSIDE, OTHER_SIGN = 24, 16, np.array([[1], [1], [-1]])
MASK = np.clip(3 * hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2] + 1, 0, 1)


def made(seed):
    rng = np.random.default_rng(seed)
    signal = hp.alm2map(random_sky(rng, LMAX, realistic(LMAX)[1]), NSIDE)
    return list(signal + rng.normal(0, 0.3, (4, *signal.shape)))


def check(coadd, splits):
    check_splits(sky_of_maps(coadd, LMAX, MASK), [sky_of_maps(split, LMAX, MASK) for split in splits])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda splits: [x * OTHER_SIGN for x in splits], "not The sky: in [EB] .* --convention"),
        (lambda splits: [splits[0] * OTHER_SIGN, *splits[1:]], "--convention"),
        (lambda splits: made(1), "Give the splits of this map"),
        (lambda splits: [x / 4 for x in splits], "Give the splits of this map"),
        (lambda splits: [np.mean(splits, axis=0)] * 4, "not independent"),
        (lambda splits: [np.mean(splits, axis=0), *splits[1:]], "not independent|is not The sky"),
    ],
    ids=["other convention", "in one of four", "another sky", "they sum to it", "copies", "the coadd among them"],
)
def test_splits_that_do_not_belong_are_refused(spoil, message):
    splits = made(0)
    with pytest.raises(lenssim.InputError, match=message):
        check(np.mean(splits, axis=0), spoil(splits))


@pytest.mark.slow
def test_a_hundred_sound_sets_are_accepted_also_with_a_coadd_weighted_by_depth():
    for seed in range(100):
        splits = made(seed)
        check(np.average(splits, axis=0, weights=[0.9, 1, 1, 1.1]), splits)
