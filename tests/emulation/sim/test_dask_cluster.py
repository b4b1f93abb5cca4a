"""A scheduler and two workers on loopback, each in a process and a folder of its own."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import distributed
import pytest

from emulation import UserError, run_scenario
from emulation.cli.main import main
from emulation.sim import dask_cluster
from emulation.sim.sweep import sweep
from tests.support.polling import poll

pytestmark = pytest.mark.thorough

SCENARIO = """
topology: {routers: [a, b], links: [{ends: [a, b], bandwidth: 2Mbit}]}
duration: 1s
traffic: [{name: f, source: a, target: b, rate: 2Mbit, pattern: poisson}]
captures: [[a, b]]
"""
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextlib.contextmanager
def started(program, folder, *words):
    folder.mkdir()
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[3])}
    command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *LOOPBACK, *words]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    monkeypatch.setenv("QOSLAB_JOBS", "1")
    with contextlib.ExitStack() as stack:
        file = ["--scheduler-file", tmp_path / "scheduler.json"]
        scheduler = stack.enter_context(started("scheduler", tmp_path / "scheduler", "--port", "0", *file))
        workers = {
            name: stack.enter_context(
                started("worker", tmp_path / name, *file, "--name", name, "--no-nanny", "--nthreads", "1")
            )
            for name in ("one", "two")
        }
        client = stack.enter_context(distributed.Client(scheduler_file=str(file[1]), timeout=90))
        client.wait_for_workers(2, timeout=90)
        yield client, scheduler, workers


def test_the_results_are_a_local_runs_also_when_a_worker_is_killed(cluster, tmp_path):
    client, _, workers = cluster
    remote = ["--scheduler", client.scheduler.address]
    (tmp_path / "s.yaml").write_text(SCENARIO)
    words = ["run", str(tmp_path / "s.yaml"), "--sim", "--seeds", "5", "--out"]

    def kill_a_busy_worker():
        poll(lambda: list(tmp_path.glob("there/load-*")), "the first run to finish", timeout=120)
        busy = next(address for address, jobs in client.processing().items() if jobs)
        workers[client.scheduler_info()["workers"][busy]["name"]].kill()

    with ThreadPoolExecutor(1) as pool:
        killing = pool.submit(kill_a_busy_worker)
        assert main([*words, str(tmp_path / "there"), *remote]) == 0
        killing.result()
    assert len(client.nthreads()) == 1
    assert main([*words, str(tmp_path / "here")]) == 0
    for name in ("sweep.json", "figures/f-loss.pdf", "load-1-seed-5/capture-1.1-default-a-b.pcapng"):
        assert (tmp_path / "there" / name).read_bytes() == (tmp_path / "here" / name).read_bytes()

    study = ["optimum", "xue", "--quick", "--seeds", "1", "--out"]
    assert main([*study, str(tmp_path / "a"), *remote]) == main([*study, str(tmp_path / "b")]) == 0
    there, here = (json.loads((tmp_path / name / "results.json").read_text()) for name in "ab")
    assert there == here


def test_what_goes_wrong_on_a_cluster_is_named(cluster, monkeypatch):
    client, scheduler, _ = cluster
    address = client.scheduler.address
    with pytest.raises(UserError, match="no such file or built-in scenario"):
        sweep(run_scenario, ["nowhere"], scheduler=address)
    with monkeypatch.context() as patch, pytest.raises(UserError, match="has other code"):
        patch.setattr(dask_cluster, "code_digest", lambda: "edited")
        sweep(abs, [1], scheduler=address)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(sweep, time.sleep, [60], scheduler=address)
        poll(lambda: any(client.processing().values()), "the job to start", timeout=60)
        scheduler.kill()
        with pytest.raises(UserError, match="went away"):
            running.result(timeout=60)


def test_no_scheduler_and_no_dask(monkeypatch):
    monkeypatch.setattr(dask_cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        for address in (f"tcp://127.0.0.1:{unused.getsockname()[1]}", "nonsense://"):
            with pytest.raises(UserError, match="cannot reach a Dask scheduler"):
                sweep(abs, [1], scheduler=address)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(UserError, match=r"ospf-qosd\[dask\]"):
        sweep(abs, [1], scheduler="nonsense://")
