"""Folders other than the store that are full or damaged."""

import errno
import os
import subprocess
import sys

import pytest
from support import campaign, private_mounts

import lenssim

KERNEL = """
from lenssim.sphere.batched.jit import compiled
print(compiled(lambda x: x + 1)(41))
"""


@pytest.mark.slow
def test_a_full_or_damaged_cache_of_compiled_code_costs_only_time(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    script = """set -e
        mkdir cache && mount -t tmpfs -o size=64k none cache && export NUMBA_CACHE_DIR=$PWD/cache
        cat /dev/zero > cache/filling 2> /dev/null || "$0" kernel.py
        rm cache/filling && "$0" kernel.py
        find cache -name '*.nbi' -exec truncate --size=30 {} + && "$0" kernel.py
        NUMBA_DEBUG_CACHE=1 "$0" kernel.py | grep -c 'data loaded'"""
    done = subprocess.run([*private_mounts(), "sh", "-c", script, sys.executable], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"42", b"42", b"42", b"1"], done.stderr


@pytest.mark.slow
def test_a_warm_cache_is_used_when_it_is_read_only(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    script = """set -e
        mkdir cache && mount -t tmpfs none cache && export NUMBA_CACHE_DIR=$PWD/cache && "$0" kernel.py
        mount -o remount,ro cache && NUMBA_DEBUG_CACHE=1 "$0" kernel.py | grep -c "data loaded from '$PWD/cache" """
    done = subprocess.run([*private_mounts(), "sh", "-c", script, sys.executable], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"42", b"1"], done.stderr


def test_another_full_disk_is_not_blamed_on_the_store(tmp_path, client):
    ours, driver = lenssim.Reconstructor(*lenssim.assumed_spectra(campaign()), lmax=32), os.getpid()

    def with_full_scratch(sky):
        if os.getpid() != driver:
            raise OSError(errno.ENOSPC, "No space left on device", "/scratch/mine")
        return ours(sky)

    with pytest.raises(lenssim.IncompleteRunError, match=r"Block 0 .*/scratch/mine"):
        lenssim.run(campaign(), tmp_path / "store", client, reconstruct=with_full_scratch, progress=False)
