import re
import time

import pytest
from support import campaign

import lenssim
from lenssim.execution import progress


@pytest.mark.slow
def test_progress_moves_within_a_block(tmp_path, client, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    settings = campaign(24, lmax=16, output={"block_size": 24})
    ours = lenssim.Reconstructor(*lenssim.assumed_spectra(settings), lmax=16)
    lenssim.run(settings, tmp_path / "store", client, reconstruct=lambda sky: time.sleep(0.08) or ours(sky))
    lines = capsys.readouterr().err
    shares = [int(share) for share in re.findall(r" 0/24 realizations \((\d+)%\)", lines)]
    assert shares == sorted(shares)
    assert len({share for share in shares if 0 < share < 100}) >= 2
    assert re.search(r" 0/24 .* 0:00:\d\d left", lines)
    assert "24/24 realizations (100%)" in lines
