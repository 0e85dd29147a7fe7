"""Single precision, and the batched transform, against ducc0 in double precision."""

import os
import subprocess
import sys

import healpy as hp
import numpy as np
import pytest
from support import error_at_each_ell, random_alm, random_sky, realistic, relative_error

import lenssim
from lenssim.sphere.products import Leg, Part, Product, Term
from lenssim.sphere.transforms import make_transform


def transformed(transform, fields, spin, lmax):
    """Gradient and curl parts of a spin-0 map times one of `spin`."""
    unit = np.ones(lmax + 1)
    product = Product.of(spin, [Term(0.6 + 0.8j if spin else 1, Leg(0, 0, unit), Leg(1, spin, unit))])
    out = np.zeros((2 if spin else 1, *fields[0].shape), fields[0].dtype)
    transform(list(fields), [product], [Part(0, part, unit, curl=bool(i)) for i, part in enumerate(out)])
    return out


@pytest.mark.parametrize("spin", range(4))
@pytest.mark.parametrize(("lmax", "count"), [(7, 1), (65, 19), (300, 3)])
def test_batched_transform(spin, lmax, count):
    rng = np.random.default_rng(0)
    fields = np.array([[random_alm(rng, lmax, lmin=3) for _ in range(count)] for _ in range(2)])
    expected = transformed(make_transform("ducc0", 1), fields, spin, lmax)
    found = transformed(make_transform("batched", 1), fields.astype("c8"), spin, lmax)
    for a, b in zip(found.reshape(-1, found.shape[-1]), expected.reshape(-1, found.shape[-1]), strict=True):
        assert error_at_each_ell(a, b, lmin=3).max() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("spin", [0, 3])
def test_batched_transform_where_the_recursion_underflows(spin):
    """Times a constant, a field must come back. Half of its power is in a spot on the pole."""
    lmax = 2100
    field = random_alm(np.random.default_rng(0), lmax, lmin=3)
    field[3 : lmax + 1] += np.sqrt(2 * np.arange(3, lmax + 1))
    unit, out = np.ones(lmax + 1), np.zeros((1, len(field)), "c8")
    product = Product.of(spin, [Term(1, Leg(0, 0, np.ones(1)), Leg(1, spin, unit))])
    constant = np.full((1, 1), np.sqrt(4 * np.pi), "c8")
    make_transform("batched", 1)([constant, field[None].astype("c8")], [product], [Part(0, out, unit)])
    assert error_at_each_ell(out[0], field, lmin=3).max() < 1e-5


def test_threads_and_work_space_change_no_bit():
    rng = np.random.default_rng(0)
    fields = np.array([[random_alm(rng, 300) for _ in range(5)] for _ in range(2)], "c8")
    plain = transformed(make_transform("batched", 1), fields, 2, 300)
    np.testing.assert_array_equal(transformed(make_transform("batched", 3), fields, 2, 300), plain)
    np.testing.assert_array_equal(transformed(make_transform("batched", 1, 1), fields, 2, 300), plain)


@pytest.mark.parametrize("batch", [(), (2,)], ids=["ducc0", "batched"])
@pytest.mark.parametrize("te", ["separable", "optimal"])
def test_single_precision_with_real_spectra(batch, te):
    """The potential's spectrum falls to 1e-19, whose square single precision cannot hold."""
    lmax, rng = 256, np.random.default_rng(0)
    response, total = realistic(lmax)
    sky, phi = random_sky(rng, 300, response), random_alm(rng, 600, response.pp)
    skies = np.broadcast_to(sky.astype("c8"), (*batch, *sky.shape))
    lensed = lenssim.lens_first_order(sky, phi, lmax=lmax)
    single = lenssim.lens_first_order(skies, phi.astype("c8"), lmax=lmax, precision="single")
    assert single.dtype == np.complex64
    for found, expected in zip(single.reshape(-1, *lensed.shape)[0], lensed, strict=True):
        assert error_at_each_ell(found, expected).max() < 1e-5
    options = {"lmax": lmax, "te": te}
    estimates = lenssim.Reconstructor(response, total, precision="single", **options)(single)
    for name, expected in lenssim.Reconstructor(response, total, **options)(lensed).items():
        found, whitening = estimates[name].reshape(-1, len(expected))[0], np.arange(lmax + 1.0) ** 2
        assert relative_error(hp.almxfl(found, whitening), hp.almxfl(expected, whitening)) < 1e-5
        # An estimate at L is a difference of terms lmax/L times as large; docs/evidence.md has the lowest L.
        assert error_at_each_ell(found, expected, lmin=10).max() < 1e-5


def _start(folder):
    """A process that runs the folder's script, and keeps compiled code there."""
    environment = os.environ | {"XDG_CACHE_HOME": str(folder), "NUMBA_CACHE_DIR": ""}
    return subprocess.Popen([sys.executable, folder / "script.py"], env=environment, stdout=subprocess.PIPE, text=True)


@pytest.mark.slow
def test_processor_without_avx512():
    script = """
import numpy as np, lenssim
from lenssim.sphere.batched import simd
a, b = (
    lenssim.simulate(lenssim.Campaign(realizations=3, reconstruction={"lmax": 80, "transform": name})).cl_control.values
    for name in ("batched", "ducc0")
)
print(simd.WIDTH, np.allclose(a[:, 0, 0, 10:], b[:, 0, 0, 10:], rtol=1e-5, atol=0))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"NUMBA_CPU_NAME": "generic"})
    assert printed.split() == [b"16", b"True"]


@pytest.mark.slow
def test_a_shared_cache_of_compiled_code(tmp_path):
    """Two processes compile into one new cache at once, and a third then compiles nothing."""
    script = """
from lenssim.sphere.batched.jit import compiled
kernel = compiled(lambda x: x + 1)
print(kernel(41), len(kernel.stats.cache_misses))
"""
    (tmp_path / "script.py").write_text(script)
    assert [process.communicate()[0].split()[0] for process in [_start(tmp_path), _start(tmp_path)]] == ["42"] * 2
    assert _start(tmp_path).communicate()[0].split() == ["42", "0"]


@pytest.mark.parametrize("points", [1, 2, 3, 4, 5, 120, 128, 2250])
def test_the_fft_of_a_tile_against_numpy(points):
    """The points come in an order of their own, which the order m = 1 reveals."""
    from lenssim.sphere.batched import fft

    def to_points(orders):
        rings = np.hstack([orders.real, orders.imag], dtype="f4")
        fft.to_points(rings)
        return rings, rings[:, :32] + 1j * rings[:, 32:]

    orders = np.random.default_rng(0).normal(size=(points, 64)).view(complex)
    phases = to_points(np.outer(np.arange(points) == 1 % points, np.ones(32)))[1][:, 0]
    place = np.round(np.angle(phases) * points / (2 * np.pi)).astype(int) % points
    assert sorted(place) == list(range(points))
    rings, values = to_points(orders)
    assert relative_error(values, np.fft.ifft(orders, axis=0, norm="forward")[place]) < 3e-7
    fft.from_points(rings)
    assert relative_error(rings[:, :32] + 1j * rings[:, 32:], points * orders) < 5e-7
