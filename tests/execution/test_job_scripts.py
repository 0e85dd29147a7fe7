import os
import re
import subprocess

import pytest
from support import ROOT, campaign, command

import lenssim
from lenssim.campaign.plan import Plan
from lenssim.execution.clusters import batch
from lenssim.execution.clusters.profile import Profile
from lenssim.execution.resources import share
from lenssim.simulation.memory import worker_memory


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
        ("sge", ["#$ -l m_mem_free=2862M", "#$ -l h_rt=04:00:00", "#$ -S /bin/bash"]),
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


@pytest.mark.parametrize(
    ("cores", "fit", "expected"),
    [(32, 40, (32, 1)), (32, 21, (16, 2)), (32, 11, (8, 4)), (48, 17, (16, 3)), (3, 2, (1, 3)), (31, 10, (10, 3))],
)
def test_workers_and_threads_fill_a_node(cores, fit, expected):
    assert share(10, cores, 10 * fit + 5) == expected


def test_the_full_ground_survey_uses_every_core_with_4_gigabytes_for_each():
    plan = Plan(lenssim.Campaign.from_toml(ROOT / "workflows/ground-full.toml"))
    for cores in (4, 8, 16, 24, 32, 36, 40, 48, 56, 64, 96, 128):
        workers, threads = batch.job_share(plan, Profile(kind="slurm", cores=cores, memory=f"{4 * cores}GB"))
        assert (workers * threads, threads <= 4) == (cores, True)
        assert workers * worker_memory(plan) <= 4e9 * cores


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
    for words in (
        "#SBATCH",
        "Core-hours: ",
        " on 8 workers of 1 thread",
        "Cores busy: ",
        " would hardly help",
        "Memory for each worker: ",
        f" in {len(undisturbed(campaign(20)))} files",
    ):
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


@pytest.mark.parametrize(
    ("kind", "lines", "present", "absent"),
    [
        ("slurm", 'directives = ["--mem-per-cpu=2000M"]', "#SBATCH --mem-per-cpu=2000M", "--mem="),
        ("slurm", 'directives = ["--time=2:00:00", "--mem-bind=local"]', "#SBATCH --mem=3815M", "#SBATCH -t"),
        ("slurm", 'omit = ["--mem", "MALLOC_"]', "#SBATCH -n 1", "--mem=|MALLOC_"),
        ("slurm", 'prologue = ["export OMP_NUM_THREADS=2"]', "export OMP_NUM_THREADS=2", "OMP_NUM_THREADS=1"),
        ("pbs", 'directives = ["-l nodes=1:ppn=2"]', "#PBS -l walltime=01:00:00", "select="),
        ("pbs", 'directives = ["-l nodes=1:ppn=2"]', "#PBS -l mem=3815MB", "ncpus="),
        ("pbs", 'directives = ["-l nodes=1:fast"]', "#PBS -l nodes=1:fast:ppn=2", "ncpus="),
        ("pbs", 'directives = ["-l mem=5gb"]', "#PBS -l ncpus=2", "select=|3815"),
        ("pbs", 'directives = ["-l ncpus=3"]', "#PBS -l mem=3815MB", "select=|ncpus=2"),
        (
            "pbs",
            'directives = ["-l select=1:mem=5gb,place=excl"]',
            "#PBS -l select=1:mem=5gb:ncpus=2,place=excl",
            "3815",
        ),
        ("pbs", 'directives = ["-l select=1:ngpus=1"]', "#PBS -l select=1:ngpus=1:ncpus=2:mem=3815MB", "-l mem"),
        ("pbs", 'directives = ["-l select=1:ncpus=2"]\nomit = ["mem="]', "#PBS -l select=1:ncpus=2", "mem="),
        ("slurm", 'directives = ["#SBATCH --constraint=cpu"]', "#SBATCH --constraint=cpu", "#SBATCH #"),
        ("pbs", 'directives = ["#PBS -N mine"]', "#PBS -N mine", "#PBS #|-N lenssim"),
        ("sge", 'directives = ["#$ -pe smp 2"]', "#$ -pe smp 2", r"#\$ #"),
        ("lsf", 'directives = [" #BSUB -W 90"]', "#BSUB -W 90", "#BSUB +#|-W 01:00"),
        ("slurm", 'directives = ["-t 0-1", "-N 1", "-n 2", "-c 1"]', "#SBATCH -c 1", "-t 01:00|per-task"),
        ("slurm", 'directives = ["-t 60", "-c 4", "--mem-per-cpu=1G"]', "#SBATCH -t 60", "--mem="),
        ("sge", 'directives = ["-pe smp 2", "-l h_vmem=2G"]', "#$ -pe smp 2", "m_mem_free"),
        ("lsf", "", '#BSUB -R "rusage[mem=3815MB]"', "dask-worker"),
        ("lsf", "directives = ['-R rusage[mem=2GB]']", "#BSUB -M 3815MB", "mem=3815"),
        ("lsf", "directives = ['-R rusage[mem=2000]']", "#BSUB -R rusage[mem=2000]", "mem=3815"),
        ("sge", 'directives = ["-pe smp 2", "-S /bin/sh"]', "#$ -S /bin/sh", "-S /bin/bash"),
        ("htcondor", 'directives = ["request_memory = 5GB"]', "request_memory = 5GB", "RequestMemory"),
        ("htcondor", 'omit = ["Stream_"]', "RequestMemory = 3815", "Stream_"),
    ],
)
def test_a_profile_replaces_or_drops_our_lines(profile, kind, lines, present, absent):
    script = job_script(campaign(), profile(f'kind = "{kind}"\ncores = 2\nmemory = "4GB"\n{lines}'))
    assert present in script.splitlines()
    assert not re.search(absent, script)


@pytest.mark.parametrize(
    ("kind", "lines", "message"),
    [
        ("slurm", 'directives = ["--mem=4G", "--mem-per-cpu=2G"]', "in two ways"),
        ("slurm", 'directives = ["#PBS -m n"]', "is for pbs"),
        ("slurm", 'directives = ["--mem-per-cpu 1G"]', "gives a job 2048 MiB"),
        ("slurm", 'omit = ["--memory"]', "in no line of lenssim's"),
        ("sge", "", "-pe smp 2"),
        ("sge", 'directives = ["-pe smp 1"]', "would give the job 1"),
        ("htcondor", 'prologue = ["module load python # ours"]', "Drop the comment"),
    ],
)
def test_a_clash_is_refused(profile, kind, lines, message):
    with pytest.raises(lenssim.InputError, match=message):
        job_script(campaign(), profile(f'kind = "{kind}"\ncores = 2\nmemory = "4GB"\n{lines}'))


@pytest.mark.parametrize(
    ("kind", "directives", "given", "key"),
    [
        ("slurm", ["--cpus-per-task=1"], "1 core", "cores"),
        ("slurm", ["-n 2", "-c1"], "1 core", "cores"),
        ("slurm", ["--time=00:30:00"], "1800 s", "walltime"),
        ("slurm", ["-t 59"], "3540 s", "walltime"),
        ("slurm", ["--time 59:30"], "3570 s", "walltime"),
        ("slurm", ["--time-min=0-0:20"], "1200 s", "walltime"),
        ("pbs", ["-l select=1:ncpus=1:mem=8gb"], "1 core", "cores"),
        ("pbs", ["-l nodes=2:ppn=1"], "1 core", "cores"),
        ("pbs", ["-l walltime=2:00:00,mem=2gb"], "2048 MiB", "memory"),
        ("pbs", ["-l pmem=1gb"], "2048 MiB", "memory"),
        ("pbs", ["-l walltime=45:00"], "2700 s", "walltime"),
        ("sge", ["-pe smp 2", "-l h_vmem=1G"], "2048 MiB", "memory"),
        ("sge", ["-pe smp 2", "-l h_rt=600"], "600 s", "walltime"),
        ("lsf", ["-n 1"], "1 core", "cores"),
        ("lsf", ["-R span[ptile=1]"], "1 core", "cores"),
        ("lsf", ["-M 1GB"], "1024 MiB", "memory"),
        ("lsf", ["-R rusage[mem=1GB]"], "2048 MiB", "memory"),
        ("lsf", ["-W 0:30"], "1800 s", "walltime"),
        ("htcondor", ["request_cpus = 1"], "1 core", "cores"),
        ("htcondor", ["RequestMemory = 1000"], "1000 MiB", "memory"),
        ("htcondor", ["+MaxRuntime = 900"], "900 s", "walltime"),
    ],
)
def test_a_directive_that_gives_less_than_the_workers_use_is_refused(profile, kind, directives, given, key):
    with pytest.raises(lenssim.InputError, match=f"gives a job {given}.*its workers use {key} ="):
        job_script(campaign(), profile(f'kind = "{kind}"\ncores = 2\nmemory = "4GB"\ndirectives = {directives}'))


def test_htcondor_runs_the_prologue_in_a_login_shell(profile):
    script = job_script(campaign(), profile('kind = "htcondor"\nmemory = "2GB"\nprologue = ["module load $(site)"]'))
    assert "Arguments = \"-l -c 'module load $(DOLLAR)(site); " in script
    assert "Executable = /bin/bash" in script
