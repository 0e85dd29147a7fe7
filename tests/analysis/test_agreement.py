"""Splits against their coadd and each other. benchmarks/map_checks.py counts how often sound ones are refused."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from support import random_sky, realistic

import lenssim
from lenssim.analysis.agreement import check_splits
from lenssim.files.sky import sky_of_maps
from lenssim.theory.instrument import Footprint

LMAX, NSIDE, OTHER_SIGN = 24, 16, np.array([[1], [1], [-1]])
MASK = np.clip(3 * hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2] + 1, 0, 1)


def made(seed, depths=(1, 1, 1, 1)):
    rng = np.random.default_rng(seed)
    signal = hp.alm2map(random_sky(rng, LMAX, realistic(LMAX)[1]), NSIDE)
    return list(signal + rng.normal(0, 0.3, (len(depths), *signal.shape)) * np.reshape(depths, (-1, 1, 1)))


def check(coadd, splits):
    skies = [sky_of_maps(maps, LMAX, Footprint(MASK)) for maps in (coadd, *splits)]
    check_splits(skies[0], [replace(sky, name=f"split {n}") for n, sky in enumerate(skies[1:])])


@pytest.mark.parametrize("depths", [np.ones(4), np.array([1, 1.3, 0.7, 2])], ids=["equal", "unequal"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda splits: [x * OTHER_SIGN for x in splits],
            "not The sky: in [EB] .* Negate U in the map or in the splits",
        ),
        (lambda splits: [splits[0] * OTHER_SIGN, *splits[1:]], "^split 0 disagrees .* Negate U in that file"),
        (lambda splits: made(1), "^The mean of the splits .* Give the splits of this map"),
        (lambda splits: [*splits[:2], made(1)[2], splits[3]], "^split 2 disagrees .* Give the splits of this map"),
        (lambda splits: [x / 4 for x in splits], "Give the splits of this map"),
        (lambda splits: [np.mean(splits, axis=0)] * 4, "not independent|is not The sky"),
        (lambda splits: [splits[0], *splits[:3]], "not independent|is not The sky"),
        (lambda splits: [np.mean(splits, axis=0), *splits[1:]], "not independent|is not The sky"),
    ],
    ids=["convention", "in one", "another sky", "one of another", "they sum to it", "copies", "a copy", "the coadd"],
)
def test_splits_that_do_not_belong_are_refused(spoil, message, depths):
    splits = made(0, depths)
    with pytest.raises(lenssim.InputError, match=message):
        check(np.average(splits, axis=0, weights=depths**-2.0), spoil(splits))


def test_a_split_with_the_other_sign_of_u_is_named_where_noise_hides_the_sky():
    splits = made(0, [30] * 4)
    with pytest.raises(lenssim.InputError, match=r"^split 3 disagrees with the other splits in E, B"):
        check(np.mean(splits, axis=0), [*splits[:3], splits[3] * OTHER_SIGN])


def test_a_split_with_the_other_sign_of_u_is_named_though_it_is_in_the_coadd():
    splits = made(0, [0.1] * 4)
    splits[1] = splits[1] * OTHER_SIGN
    with pytest.raises(lenssim.InputError, match=r"^split 1 disagrees with the other splits in E"):
        check(np.mean(splits, axis=0), splits)


def test_a_split_with_another_gain_is_no_other_sky():
    splits = made(0, [0.1] * 4)
    splits[1] = splits[1] * [[1], [0.9], [0.9]]
    check(np.mean(splits, axis=0), splits)


@pytest.mark.slow
def test_sound_sets_are_accepted_also_with_a_coadd_weighted_by_depth():
    for seed in range(10):
        splits = made(seed)
        check(np.average(splits, axis=0, weights=[0.9, 1, 1, 1.1]), splits)


@pytest.mark.slow
def test_splits_of_unequal_depth_are_accepted_with_their_weighted_mean():
    for seed in range(10):
        depths = np.random.default_rng(seed).uniform(1, 2.5, 4)
        check(np.average(splits := made(seed, depths), axis=0, weights=depths**-2), splits)


def test_copies_of_the_coadd_are_not_independent():
    coadd = np.mean(made(0), axis=0)
    with pytest.raises(lenssim.InputError, match="not independent"):
        check(coadd, [coadd] * 4)
