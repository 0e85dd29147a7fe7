import pytest
from support import ROOT, camb_columns, table_text

import lenssim
from lenssim.execution.clusters.profile import Profile


@pytest.fixture
def read(tmp_path):
    def campaign(text, encoding="utf-8"):
        (tmp_path / "campaign.toml").write_bytes(text.encode(encoding))
        return lenssim.Campaign.from_toml(tmp_path / "campaign.toml")

    return campaign


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_windows(read, encoding):
    text = "seed = 3  # 1 µK\r\n[reconstruction]\r\nlmax = 40\r\n"
    assert read(text, encoding) == lenssim.Campaign(seed=3, reconstruction={"lmax": 40})


def test_paths_are_relative_to_the_file(read, tmp_path):
    (tmp_path / "my cls.dat").write_text(table_text(camb_columns(80)))
    campaign = read('[spectra]\nunlensed = "my cls.dat"\n[reconstruction]\nlmax = 40')
    assert lenssim.assumed_spectra(campaign)[0].tt[10] == pytest.approx(lenssim.read_spectra("planck-2018").tt[10])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("realisations = 4", "Did you mean realizations.*valid names"),
        ("lmax = 4", r"Did you mean reconstruction\.lmax"),
        ("[sky]\nlensing = 'second'", "'first-order' or 'exact'"),
        ("[experiment]\npreset = 'wmap'", "'planck'"),
        ("[experiment]\nnoise_t = -1", r"experiment\.noise_t = -1"),
        ("[experiment]\nnoise_t = nan", r"experiment\.noise_t = nan"),
        ("[experiment]\nnoise_t = 1,5", "line 2.*decimals with a point"),
        ("[experiment.mask]\napodization = 2", "give a file, or a latitude"),
        ("seed = true", "seed = True"),
        ("seed = “1”", "straight double quotes"),
        ('[spectra]\nunlensed = "C:\\Users\\cls.dat"', "forward slashes"),
        ("realizations = 0", "realizations = 0"),
        ("realizations = 1_000_000_000", "10000000"),
        ("[reconstruction]\nlmax = 1_000_000", "from 2 to 10000"),
        ("[reconstruction]\nlmin = 600", "lmin = 600 is not below"),
        ("[reconstruction]\nlmax_phi = 2000", "1024 or less"),
        ("[sky]\nlmax = 100", "sky.lmax = 100 is below"),
        ("sky = 3", "section of settings"),
        ("", "is empty"),
    ],
)
def test_bad_settings_are_explained(read, text, message):
    with pytest.raises(lenssim.InputError, match=message):
        read(text)


def test_the_shipped_campaigns_and_profiles_load():
    campaigns = [lenssim.Campaign.from_toml(path) for path in (ROOT / "workflows").glob("*.toml")]
    assert len({campaign.model_dump_json() for campaign in campaigns}) == len(campaigns) > 5
    kinds = {Profile.from_toml(path).kind for path in (ROOT / "cluster").glob("*.toml")}
    assert kinds == {"local", "slurm", "pbs", "sge", "lsf", "htcondor", "mpi"}
