"""A real Slurm of a login node and two compute nodes. Each has a network namespace, and they share only the disk."""

import os
import re
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
from support import blocks_done, campaign, finish, start, store_bytes, wait_until

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        "LENSSIM_TEST_CLUSTER" not in os.environ, reason="needs namespaces and munge, from .ci/with-slurm"
    ),
]

LOGIN, NODES = "192.0.2.1", {"one": "192.0.2.11", "two": "192.0.2.12"}
# A machine's processes have a namespace too, so that they all end with it.
OWN = ["unshare", "--net", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"]
# The bridge gets an address of its own. It would borrow a port's, and lose it with that node.
LOGIN_NODE = (
    "ip link set lo up; ip link add fabric address 02:00:00:00:00:01 type bridge; "
    f"ip addr add {LOGIN}/24 dev fabric; ip link set fabric up; echo; exec slurmctld -D -c"
)
# A node waits for its cable.
NODE = (
    "echo; read _; hostname $0; ip link set lo up; ip addr add $1/24 dev fabric; ip link set fabric up; exec slurmd -D"
)


class Site:
    def __init__(self, folder, stack):
        self._stack, self._log = stack, stack.enter_context((folder / "daemons.log").open("w"))
        outer = Path(os.environ["SLURM_CONF"]).read_text().splitlines()
        lines = [x for x in outer if re.match("Cluster|SlurmUser|Auth|Proc|Sel|Sched|SlurmdPar|Partition", x)]
        lines += [f"SlurmctldHost={os.uname().nodename.split('.')[0]}({LOGIN})", "SlurmdTimeout=20"]
        lines += [f"{key}={folder}/{key}" for key in ("StateSaveLocation", "SlurmctldPidFile")]
        lines += [f"{key}={folder}/{key}-%n" for key in ("SlurmdSpoolDir", "SlurmdPidFile")]
        lines += [f"NodeName={name} NodeAddr={address} CPUs=1 RealMemory=4000" for name, address in NODES.items()]
        (folder / "slurm.conf").write_text("\n".join([*lines, ""]))
        self._configured = ["env", f"SLURM_CONF={folder}/slurm.conf"]
        login = self._machine(LOGIN_NODE)
        self.on_login = [*self._configured, "nsenter", f"--target={login.pid}", "--net"]
        self.nodes = {name: self._machine(NODE, name, address) for name, address in NODES.items()}
        for name, node in self.nodes.items():
            self.run(f"ip link add {name} master fabric up type veth peer name fabric netns {node.pid}")
            node.stdin.close()
        wait_until(lambda: self.run("sinfo --noheader --Node --format=%t").split() == ["idle", "idle"], interval=0.5)

    def run(self, words):
        return subprocess.check_output([*self.on_login, *words.split()], text=True)

    def _machine(self, *script):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._log}
        machine = self._stack.enter_context(subprocess.Popen([*self._configured, *OWN, "sh", "-c", *script], **pipes))
        self._stack.callback(machine.kill)
        machine.stdout.readline()
        return machine


@pytest.fixture
def site(tmp_path_factory):
    trial = "ip link add fabric type bridge && ip link add one master fabric type veth peer name two"
    if (done := subprocess.run([*OWN, "sh", "-c", trial], capture_output=True, text=True)).returncode:
        pytest.skip(f"needs namespaces that a bridge and veth can join: {done.stderr.strip()}")
    with ExitStack() as stack:
        yield Site(tmp_path_factory.mktemp("site"), stack)


def test_a_campaign_survives_the_loss_of_a_node(site, tmp_path, undisturbed):
    (tmp_path / "p.toml").write_text('kind = "slurm"\njobs = 2\nmemory = "2GB"\ninterface = "fabric"\nfolder = "logs"')
    options = ["--lmax=32", "--realizations=400", "--cluster=p.toml", "--out=store"]
    driver, store = start("run", *options, cwd=tmp_path, prefix=site.on_login), tmp_path / "store"

    def logs():
        return "".join(path.read_text() for path in tmp_path.glob("logs/*/*.err"))

    wait_until(lambda: logs().count("Registered to:") == 2 or driver.poll() is not None, interval=0.1)
    before = blocks_done(store)
    wait_until(lambda: blocks_done(store) > before + 5 or driver.poll() is not None)
    assert driver.poll() is None, finish(driver).stderr
    # The cable first, so that the node says no farewell.
    site.run("ip link set two down")
    site.nodes["two"].kill()
    assert blocks_done(store) < 45
    done = finish(driver)
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
    assert set(re.findall(r"Registered to: +(\w+://[\d.]+)", logs())) == {f"tls://{LOGIN}"}
    assert set(re.findall(r"Start worker at: +(\w+://[\d.]+)", logs())) == {f"tls://{x}" for x in NODES.values()}
    assert store_bytes(store) == undisturbed(campaign(400))
    assert not site.run("squeue --noheader --states=PENDING,RUNNING")
    wait_until(lambda: site.run("sinfo --noheader --nodes=two --format=%T").startswith("down"), interval=0.5)
