"""The files are laid out as Slurm lays out a job's control groups, which tests have no right to make."""

import pytest

from lenssim.machine import cgroup_memory

STEP = "job_7/step_batch/task_0"


@pytest.mark.parametrize(
    ("line", "mount", "file", "unlimited"),
    [
        (f"0::/system.slice/slurmstepd.scope/{STEP}", "", "memory.max", "max"),
        (f"4:memory:/slurm/uid_1000/{STEP}", "memory", "memory.limit_in_bytes", "9223372036854771712"),
    ],
    ids=["v2", "v1"],
)
def test_the_limit_of_a_job_above_our_own_group(tmp_path, line, mount, file, unlimited):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(f"5:cpu,cpuacct:/other\n{line}\n")
    (task := tmp_path / "sys/fs/cgroup" / mount / line.partition(":/")[2]).mkdir(parents=True)
    for group, limit in ((task, unlimited), (task.parents[1], 4 << 30), (task.parents[2], 64 << 30)):
        (group / file).write_text(f"{limit}\n")
    assert cgroup_memory(tmp_path) == 4 << 30


def test_a_system_without_control_groups(tmp_path):
    assert cgroup_memory(tmp_path) == float("inf")
