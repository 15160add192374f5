"""Ranks on two hosts, which talk over TCP. `run/test --hosts` runs these.

The hosts are network namespaces, joined by one veth pair. They have no other interface and no route, so nothing
that they send can leave them.
"""

import json
import os
import secrets
import shlex
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
from ranks import environment

import grfmpi
from grfmpi.cli.main import main

pytestmark = pytest.mark.skipif(not os.environ.get("GRFMPI_TEST_HOSTS"), reason="needs root; see run/test --hosts")

ENTER = Path(__file__).with_name("enter_host")


def ip(line):
    return subprocess.run(["ip", *line.split()], stdout=subprocess.PIPE, text=True, check=True).stdout


class Hosts:
    def __init__(self, names, etc):
        self.names = names
        settings = {"plm_rsh_agent": ENTER.name, "orte_leave_session_attached": "1", "pml": "ob1"}
        settings |= {"btl": "self,vader,tcp", "btl_tcp_if_include": "eth0", "oob_tcp_if_include": "eth0"}
        self.environment = environment() | {f"OMPI_MCA_{key}": value for key, value in settings.items()}
        self.environment |= {"GRFMPI_HOSTS_ETC": str(etc), "PATH": f"{os.environ['PATH']}:{ENTER.parent}"}

    @contextmanager
    def started(self, *arguments, ranks=(2, 2)):
        """mpiexec on the first host, running Python on both. Nothing outlives the block."""
        slots = ",".join(f"{name}:{count}" for name, count in zip(self.names, ranks, strict=True))
        line = shlex.join(["mpiexec", "--host", slots, "-n", str(sum(ranks)), sys.executable, *arguments])
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen([ENTER, self.names[0], line], env=self.environment, text=True, **pipes) as job:
            try:
                yield job
            finally:
                for name in self.names:
                    self.kill(name)

    def run(self, *arguments, **options):
        with self.started(*arguments, **options) as job:
            out, errors = job.communicate(timeout=240)
        assert job.returncode == 0, out + errors
        return out

    def kill(self, name, program=""):
        """The processes on a host whose command line begins with `program`. Returns how many there were."""
        count = 0
        for process in ip(f"netns pids {name}").split():
            with suppress(OSError):
                if Path(f"/proc/{process}/cmdline").read_text().startswith(program):
                    os.kill(int(process), signal.SIGKILL)
                    count += 1
        return count

    def bytes_on_the_wire(self):
        counts = json.loads(ip(f"-n {self.names[0]} -json -stats link show eth0"))[0]["stats64"]
        return counts["rx"]["bytes"] + counts["tx"]["bytes"]


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    tag, etc = secrets.token_hex(4), tmp_path_factory.mktemp("etc")
    addresses = {f"grfmpi-{tag}-{number}": f"192.0.2.{number}" for number in (1, 2)}
    (etc / "hosts").write_text("127.0.0.1 localhost\n" + "".join(f"{at} {name}\n" for name, at in addresses.items()))
    (etc / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
    first, second = addresses
    with ExitStack() as stack:
        for name in addresses:
            ip(f"netns add {name}")
            stack.callback(ip, f"netns delete {name}")
        ip(f"-n {first} link add eth0 type veth peer name eth0 netns {second}")
        for name, address in addresses.items():
            for line in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
                ip(f"-n {name} {line}")
        yield Hosts([first, second], etc)


@pytest.fixture
def hosts(network, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return network


def read(file, name):
    with h5py.File(file) as stored:
        return stored[name][...]


def on_both(hosts, line, extension, **options):
    """Run a command on the hosts and on one rank. Gives the two outputs' names."""
    names = f"hosts{extension}", f"alone{extension}"
    hosts.run("-m", "grfmpi", *line.split(), "-o", names[0], "--report", "hosts.json", **options)
    assert main([*line.split(), "-o", names[1], "--report", "alone.json"]) == 0
    return names


def write_observations(count):
    random = np.random.default_rng(1)
    places = random.random((count, 2))
    values = grfmpi.compress(grfmpi.Matern(length=0.2), grfmpi.points(places)).sample(1, seed=1)[0]
    table = np.column_stack([places, values + 0.3 * random.standard_normal(count)])
    np.savetxt("obs.csv", table, delimiter=",", header="x,y,v", comments="")


def test_the_ranks_see_two_machines(hosts):
    source = """
import os, socket
from grfmpi.parallel.sharing import teams_of
from grfmpi.parallel.stack import MPI
comm = MPI.COMM_WORLD
seen = comm.gather((socket.gethostname(), os.readlink("/proc/self/ns/pid"), teams_of(comm).own.size))
if seen:
    print(*sorted({name for name, _, _ in seen}), len({space for _, space, _ in seen}), *(size for *_, size in seen))
"""
    assert hosts.run("-c", source, ranks=(2, 1)).split() == [*hosts.names, "2", "2", "2", "1"]


def test_sample(hosts):
    # Large enough for each host to hold its replicated arrays once.
    shared, alone = on_both(hosts, "sample --domain sphere:7 --samples 4 --seed 1", ".h5")
    np.testing.assert_allclose(read(shared, "samples"), read(alone, "samples"), rtol=0, atol=1e-9)


def test_krige(hosts):
    write_observations(3000)
    line = "krige obs.csv --value v --length 0.2 --nugget 0.1 --at grid:40x40 --sd --samples 2 --seed 1"
    shared, alone = on_both(hosts, line, ".h5", ranks=(1, 2))
    for name in ("mean", "sd", "samples"):
        np.testing.assert_allclose(read(shared, name), read(alone, name), rtol=0, atol=1e-6)


def test_fit(hosts):
    write_observations(3000)
    on_both(hosts, "fit obs.csv --value v", ".toml")
    shared, alone = (json.loads(Path(name).read_text()) for name in ("hosts.json", "alone.json"))
    for name in ("length", "variance", "nugget", "loglik"):
        assert shared[name] == pytest.approx(alone[name], rel=1e-6)


def write_ensembles(coarse_count):
    """Random walks: 2,048 on 200 points, and more on every fourth."""
    random = np.random.default_rng(1)
    for name, step, count in (("fine.h5", 1, 2048), ("coarse.h5", 4, coarse_count)):
        with h5py.File(name, "w") as stored:
            stored["points"] = np.arange(step, 201.0, step)[:, None]
            stored["samples"] = step**0.5 * random.standard_normal((count, 200 // step)).cumsum(axis=1)


def test_estimate(hosts):
    write_ensembles(10_000)
    shared, alone = (
        grfmpi.load(name).apply(np.eye(200)) for name in on_both(hosts, "estimate coarse.h5 fine.h5", ".h5")
    )
    assert np.abs(shared - alone).max() < 1e-10 * alone.max()


def test_a_hundred_times_the_coarse_samples_add_little_traffic(hosts):
    sent = []
    for count in (2048, 204_800):
        write_ensembles(count)
        before = hosts.bytes_on_the_wire()
        hosts.run("-m", "grfmpi", "estimate", "coarse.h5", "fine.h5", ranks=(1, 1))
        sent.append(hosts.bytes_on_the_wire() - before)
    print(f"bytes on the wire: {sent}")
    assert 0 < sent[1] <= 1.5 * sent[0]


SAVING_OFTEN = """
import sys
from grfmpi.cli.main import main
from grfmpi.cli.runtime.checkpoints import keeper
keeper._LEAST_SECONDS = keeper._WORK_PER_SAVE = 0
sys.exit(main())
"""


@pytest.mark.parametrize("victims", [sys.executable, ""], ids=["its ranks", "all of it"])
def test_a_job_ends_when_one_host_is_killed_and_resumes_to_the_same_samples(hosts, victims):
    words = "sample --domain sphere:4 --length 0.5 --samples 6000 --seed 1 --resume".split()  # noqa: SIM905
    with hosts.started("-c", SAVING_OFTEN, *words, "-o", "a.h5") as job:
        while job.poll() is None and not Path("a.h5.checkpoint/state.h5").exists():
            time.sleep(0.01)
        assert hosts.kill(hosts.names[1], victims) >= 2
        start = time.monotonic()
        job.communicate(timeout=60)
        print(f"ended after {time.monotonic() - start:.1f} s")
        assert job.returncode and not Path("a.h5").exists()
    assert "went on from" in hosts.run("-m", "grfmpi", *words, "-o", "a.h5", ranks=(1, 2))
    assert main([*words, "-o", "unbroken.h5"]) == 0
    assert np.abs(read("a.h5", "samples") - read("unbroken.h5", "samples")).max() < 1e-6
