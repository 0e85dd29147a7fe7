import os
import subprocess

import pytest
from support import ROOT, campaign, command

import lenssim
from lenssim.campaign.plan import Plan
from lenssim.execution.clusters import batch
from lenssim.execution.clusters.profile import Profile


def job_script(settings, profile):
    return batch.job_script(Plan(settings), profile)


@pytest.fixture
def profile(tmp_path):
    def read(text):
        (tmp_path / "profile.toml").write_text(text)
        return Profile.from_toml(tmp_path / "profile.toml")

    return read


@pytest.mark.parametrize(
    ("kind", "directives"),
    [
        ("slurm", ["#SBATCH --cpus-per-task=2", "#SBATCH --mem=2862M", "#SBATCH -t 04:00:00"]),
        ("pbs", ["#PBS -l select=1:ncpus=2:mem=2862MB", "#PBS -l walltime=04:00:00"]),
        ("sge", ["#$ -l m_mem_free=2862M", "#$ -l h_rt=04:00:00"]),
        ("lsf", ["#BSUB -n 2", "#BSUB -W 04:00"]),
        ("htcondor", ["RequestCpus = 2", "allowed_execute_duration = 14400"]),
    ],
)
def test_the_shipped_profiles(kind, directives):
    script = job_script(campaign(), Profile.from_toml(ROOT / "cluster" / f"{kind}.toml"))
    assert set(directives) <= set(script.splitlines())
    for words in (
        "tls://",
        "--tls-key",
        "--no-dashboard",
        "--lifetime 14100s",
        "--nthreads 1",
        "MALLOC_MMAP_THRESHOLD_",
    ):
        assert words in script
    assert kind == "htcondor" or subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0


def test_cores_that_the_memory_cannot_feed_become_threads(profile):
    script = job_script(campaign(lmax=2000), profile('kind = "slurm"\ncores = 8\nmemory = "10GB"'))
    assert "--nworkers 2" in script
    assert "DUCC0_NUM_THREADS=4" in script
    with pytest.raises(lenssim.InputError, match="a job of this profile has"):
        job_script(campaign(lmax=2000), profile('kind = "slurm"\nmemory = "1GB"'))


def test_a_path_with_spaces_stays_one_word(profile):
    script = job_script(campaign(), profile('kind = "slurm"\nmemory = "2GB"\npython = "/my env/$HOME/python"'))
    assert "'/my env/$HOME/python' -m" in script


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('queue = "debug; echo"', "queue = .* letters, digits"),
        ('account = "a\\nb"', "account = "),
        ('walltime = "90"', "HH:MM:SS"),
        ('folder = "my logs"', "spaces or special characters"),
        ("workers = 3", "no use for workers"),
        ('partition = "debug"', "partition is not a setting"),
    ],
)
def test_bad_profiles_are_explained(profile, line, message):
    with pytest.raises(lenssim.InputError, match=message):
        job_script(campaign(), profile(f'kind = "slurm"\nmemory = "2GB"\n{line}'))


def test_a_dry_run_prints_the_script_and_the_cost_and_writes_nothing(tmp_path, undisturbed):
    arguments = ["run", "--lmax", 32, "--realizations", 20, "--cluster", ROOT / "cluster/slurm.toml", "--dry-run"]
    printed = command(*arguments, cwd=tmp_path, env={"HOME": str(tmp_path)}).stdout
    for words in ("#SBATCH", "Core-hours: ", "Memory for each worker: ", f" in {len(undisturbed(campaign(20)))} files"):
        assert words in printed
    assert {path.name for path in tmp_path.iterdir()} <= {".config"}  # dask-jobqueue writes its defaults there


@pytest.mark.slow
@pytest.mark.parametrize("ending", [">&2; exit 255", "; exit 0"], ids=["as bsub does", "as a site's wrapper may"])
def test_the_reason_why_lsf_refuses_a_job_is_shown(tmp_path, ending):
    """LSF is not free, so a script stands in for bsub."""
    (tmp_path / "bsub").write_text(f"#!/bin/sh\necho 'No such queue. Job not submitted.' {ending}")
    (tmp_path / "bsub").chmod(0o755)
    (tmp_path / "p.toml").write_text('kind = "lsf"\nmemory = "2GB"\ninterface = "lo"\nfolder = "logs"')
    path = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = command("run", "--lmax", 16, "--cluster", "p.toml", cwd=tmp_path, env=path, status=2)
    assert "lsf refused a job: No such queue. Job not submitted. Check" in done.stderr
