"""The flat sky against symlens, on one periodic patch."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from pixell import enmap
from support import FIVE, realistic, relative_error
from symlens import qe

import lenssim
from lenssim.theory.noise import noise_dataset
from lenssim.theory.weights import Multipoles, estimator_products

# Products of modes up to LMAX do not alias below L = 1000 on these pixels.
SIDE, PIXEL, LMIN, LMAX = 128, 6.0, 60, 1100
# symlens rounds to single precision on the way: its A_L differs by 1e-5 between modes that symmetry makes equal.
TOLERANCE = 1e-4


def kernels(name):
    """f, the filter, and the filter with l₁ and l₂ swapped. symlens has no separable TE of its own."""
    if name != "TE":
        return qe.get_mc_expressions("hu_ok", name)
    f, swapped = (qe.lensing_response_f("TE", rev=rev) for rev in (False, True))
    return f, f / qe.e("tC_T_T_l1") / qe.e("tC_E_E_l2"), swapped / qe.e("tC_T_T_l2") / qe.e("tC_E_E_l1")


class Both:
    def __init__(self):
        self.spectra = response, total = realistic(LMAX + 1)
        shape, wcs = enmap.geometry(shape=(SIDE, SIDE), res=np.radians(PIXEL / 60), pos=(0, 0), proj="plain")
        self.ell = ell = np.asarray(enmap.modlmap(shape, wcs))
        self.low, used = (ell > 0) & (ell < 1000), ((ell >= LMIN) & (ell <= LMAX)) * 1.0
        self.feed = {
            f"{prefix}C_{a}_{b}": np.interp(ell, np.arange(x.lmax + 1), getattr(x, (a + b).lower(), 0 * x.tt))
            for prefix, x in (("u", response), ("t", total))
            for a, b in ("TT", "EE", "BB", "TE", "TB", "EB")
        }
        self.options = {"shape": shape, "wcs": wcs, "xmask": used, "ymask": used}
        # These are L² A_L of the potential.
        self.norms = {
            n: qe.A_l_custom(feed_dict=self.feed, f=kernels(n)[0], F=kernels(n)[1], **self.options) for n in FIVE
        }
        self.ours = lenssim.FlatReconstructor(response, total, shape=shape, pixel=PIXEL, lmin=LMIN, lmax=LMAX)


@pytest.fixture(scope="module")
def both():
    return Both()


@pytest.mark.parametrize("name", FIVE)
def test_normalization(both, name):
    ours = both.ours.theory.normalization.sel(estimator=name).values[both.low] * both.ell[both.low] ** 2
    np.testing.assert_allclose(ours, np.asarray(both.norms[name])[both.low], rtol=TOLERANCE)


@pytest.mark.parametrize(("a", "b"), [*combinations_with_replacement(["TT", "TE", "EE"], 2), ("TB", "EB")])
def test_noise(both, a, b):
    filters = kernels(a)[1], *kernels(b)[1:]
    norms = {"Aalpha": both.norms[a], "Abeta": both.norms[b]}
    shape, wcs, *masks = both.options.values()
    convergence = np.asarray(qe.N_l_cross_custom(shape, wcs, both.feed, a, b, *filters, *masks, **norms))
    ab, aa, bb = (
        both.ours.theory.noise.sel(estimator=x, other=y).values[both.low] for x, y in ((a, b), (a, a), (b, b))
    )
    assert abs((4 * convergence[both.low] / both.ell[both.low] ** 4 - ab) / np.sqrt(aa * bb)).max() < TOLERANCE


@pytest.mark.parametrize("name", FIVE)
def test_estimates(both, name):
    maps = np.random.default_rng(0).normal(size=(3, SIDE, SIDE))
    t, q, u = np.fft.fft2(maps)
    angle = 2 * np.arctan2(*enmap.lmap(both.options["shape"], both.options["wcs"]))
    fields = {"T": t, "E": q * np.cos(angle) + u * np.sin(angle), "B": u * np.cos(angle) - q * np.sin(angle)}
    physical = np.radians(PIXEL / 60) / SIDE
    feed = both.feed | {"X": physical * fields[name[0]], "Y": physical * fields[name[1]]}
    raw = qe.unnormalized_quadratic_estimator_custom(feed_dict=feed, F=kernels(name)[1], **both.options)
    ours, theirs = physical * np.fft.fft2(both.ours(maps)[name]) * both.ell**2 / 2, np.asarray(raw * both.norms[name])
    assert relative_error(ours[both.low], theirs[both.low]) < TOLERANCE


def test_noise_on_the_infinite_plane(both):
    """The patch's sum over modes approaches our integral."""
    ring = (both.ell > 400) & (both.ell < 420)
    theory = lenssim.flat_noise(*both.spectra, L=np.unique(both.ell[ring]), lmin=LMIN, lmax=LMAX)
    for name in FIVE:
        ours = theory.normalization.sel(estimator=name).sel(L=both.ell[ring]) * both.ell[ring] ** 2
        assert np.mean(ours.values / np.asarray(both.norms[name])[ring]) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("name", "theirs"), [("SHEAR", "shear"), ("TT_CLEANED", "hdv")])
def test_noise_of_the_sphere_in_the_flat_limit(name, theirs):
    """symlens calls the gradient's map X and the other one Y. Its wavenumber is our l + ½.

    Its own normalization of the shear has only one of the two terms of f, so it is given both.
    """
    response, plain = realistic(LMAX + 1)
    ell, extra = np.arange(plain.lmax + 1), np.full(plain.lmax + 1, 0.1)
    total, to_plain = plain + lenssim.Spectra(tt=extra), np.outer([-1, 0, 0, 1], extra)
    used = Multipoles.of(LMIN, LMAX - 1, 400)
    products = estimator_products(response, total, used, te="separable", bb=False, estimators=[name], to_plain=to_plain)
    ours = noise_dataset(products, response, total, used, curl=False)["noise"].values[0, 0]

    shape, wcs = enmap.geometry(shape=(512, 512), res=np.radians(PIXEL / 60), pos=(0, 0), proj="plain")
    wavenumber, cl = np.asarray(enmap.modlmap(shape, wcs)), response.tt[ell].clip(1e-9)
    spectra = {"uC_T_T": cl, "duC_T_T": ell * np.gradient(cl) / cl, "tC_T_T": total.tt, "tC_X_T_X_T": total.tt}
    spectra |= dict.fromkeys(["tC_Y_T_Y_T", "tC_X_T_Y_T", "tC_Y_T_X_T"], plain.tt)
    feed = {key: np.interp(wavenumber, ell + 0.5, values) for key, values in spectra.items()}
    fields, mask = None if name == "SHEAR" else ["X", "Y"], ((wavenumber >= LMIN) & (wavenumber <= LMAX)) * 1.0
    weight = qe.get_mc_expressions(theirs, "TT", field_names=fields)[1]
    swapped = qe.get_mc_expressions(theirs, "TT", field_names=fields and fields[::-1])[2]  # each filter follows its leg
    norm = qe.A_l_custom(shape, wcs, feed, qe.lensing_response_f("TT"), weight, mask, mask)
    named = {"field_names_alpha": fields, "field_names_beta": fields, "Aalpha": norm, "Abeta": norm}
    noise = np.asarray(qe.N_l_cross_custom(shape, wcs, feed, "TT", "TT", weight, weight, swapped, mask, mask, **named))
    for low in (100, 200, 300):  # the response of SHEAR ends near L = 550
        ring = (wavenumber > low) & (wavenumber < low + 100)
        ratio = np.interp(wavenumber[ring], np.arange(401) + 0.5, ours) * wavenumber[ring] ** 4 / 4 / noise[ring]
        assert ratio.mean() == pytest.approx(1, abs=0.01)
