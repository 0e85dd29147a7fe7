"""What a worker needs, and how cores and memory are shared among workers."""

from typing import NamedTuple

from dask.utils import format_bytes

from lenssim.campaign.inputs import observed_lmax
from lenssim.campaign.settings import Campaign, is_uneven, multipoles, resolved, skies_per_realization
from lenssim.errors import InputError
from lenssim.simulation.block import realizations_at_once
from lenssim.simulation.drawn import buffer_bytes
from lenssim.sphere.alm import alm_size

# Dask's own setting returns freed memory to the system at once, which makes large temporaries many times slower.
TRIM_THRESHOLD, MMAP_THRESHOLD = 256 << 20, 32 << 20

_PYTHON_BYTES, _HEALPY_BYTES = 400e6, 80e6


class Share(NamedTuple):
    workers: int
    threads: int


def worker_memory(campaign: Campaign) -> int:
    """An estimate from above of a worker's peak, in bytes. `benchmarks/memory.py` sets it beside the measured one."""
    campaign = resolved(campaign)
    used, settings, count = multipoles(campaign), campaign.reconstruction, realizations_at_once(campaign)
    lmax_sky, lmax_phi = campaign.sky.lmax or 0, campaign.sky.lmax_phi or 0
    item = 8 if settings.precision == "single" else 16
    sky, phi, observed, estimate = (
        item * alm_size(lmax) for lmax in (lmax_sky, lmax_phi, observed_lmax(campaign), used.lmax_phi)
    )
    estimates, skies = (6 + settings.bb) * estimate, count * skies_per_realization(campaign)

    def transform(band: int, lmax: int, maps: int) -> float:
        if settings.transform == "batched":
            return min(buffer_bytes(used.lmax), 3e5 * lmax) + 600 * maps * band
        return item * (0.36 * maps * band**2 + 1.5 * band * lmax)

    lensing_band = lmax_sky + lmax_phi + used.lmax
    lensing = transform(lensing_band, lmax_sky, 4)
    if campaign.sky.lensing == "exact":
        lensing_band += lmax_phi * (settings.precision == "double")
        lensing = 0.36 * lensing_band**2 * (48 + 2 * item) + 12 * item * lmax_sky**2
    elif is_uneven(campaign):
        lensing = max(lensing, 8 * item * used.lmax**2 * 2.5)
    lensing += count * 3 * (sky + observed) + 3 * sky
    reconstruction = transform(2 * used.lmax + used.lmax_phi, used.lmax, 9 if settings.te == "optimal" else 7)
    reconstruction += skies * estimates * (1 + settings.curl) + 2 * estimates
    stages = [lensing, reconstruction]
    if campaign.biases.pairs:
        stages += [lensing + count * (estimates + phi), reconstruction + count * (estimates + phi)]
    held = count * phi + skies * 3 * observed + (16 * 3 / item) * sky
    held += 6 * estimates * bool(campaign.biases.mean_field) + (_HEALPY_BYTES + 20 * used.lmax**2) * is_uneven(campaign)
    results = 8 * 130 * used.lmax_phi + (estimates + estimate) * campaign.output.alms
    return int(_PYTHON_BYTES + held + max(stages) + 3 * (campaign.output.block_size or 1) * results)


def require_memory(campaign: Campaign, memory: float, where: str, workers: int = 1) -> int:
    """Refuse a campaign that does not fit, and return what a worker needs."""
    need = worker_memory(campaign)
    if need * workers > memory:
        fewer = f"Use {int(memory // need)} workers or fewer" if need <= memory else "Lower reconstruction.lmax"
        raise InputError(
            f"At lmax {multipoles(campaign).lmax} a worker needs about {format_bytes(need)} of memory"
            f"{f', and {workers} need {format_bytes(need * workers)}' if workers > 1 else ''}, but {where} has "
            f"{format_bytes(int(memory))}. {fewer}, lower output.block_size, or use a cluster with more memory."
        )
    return need


def share(need: int, cores: int, memory: float) -> Share:
    """One worker for each core, as far as the memory goes; the cores left over become threads."""
    workers = max(1, min(cores, int(memory // need)))
    return Share(workers, max(1, cores // workers))


def worker_environment(threads: int, memory: float) -> dict[str, str]:
    return {
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "MKL_NUM_THREADS": "1",
        "DUCC0_NUM_THREADS": str(threads),
        "MALLOC_TRIM_THRESHOLD_": str(int(min(TRIM_THRESHOLD, memory / 8))),
        "MALLOC_MMAP_THRESHOLD_": str(MMAP_THRESHOLD),
        # A worker holds no results, so spilling and pausing could only stall it.
        **{f"DASK_DISTRIBUTED__WORKER__MEMORY__{name}": "False" for name in ("TARGET", "SPILL", "PAUSE")},
    }
