"""Long runs hand files to worker processes, and nothing else about them changes."""

import contextlib
import dataclasses
import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import fastsb
from fastsb._checks import arguments
from fastsb._folders import processes, run
from fastsb._runtime import memory
from fastsb._runtime.executors import Worker
from tests.folders.test_runs import KSPACE, assert_whole, make_scans, outputs, posix
from tests.helpers import TIME_LIMIT, error

pytestmark = pytest.mark.usefixtures("in_folder")

# It has no main guard, and notes each time that it is run and each process that it starts.
SCRIPT = """
    import os, fastsb
    from fastsb._checks import arguments
    from fastsb._folders import processes

    def noted(start=processes.Worker):
        process = start()
        with open("children", "a") as file:
            print(process.call(os.getpid), file=file)
        return process

    with open("runs", "a") as file:
        print("run", file=file)
    processes.Worker, processes._START_SECONDS, processes._LEAST_SHARE = noted, -1, 0
    arguments.available_cpus = lambda: 2
    assert all(report.status == "done" for report in fastsb.reconstruct_files("scans", "out"))
"""


@pytest.fixture
def children(monkeypatch):
    """The processes that a run on two cores starts."""
    started = []

    def noted():
        process = Worker()
        started.append(psutil.Process(process.call(os.getpid)))
        return process

    fastsb.reconstruct(KSPACE)
    monkeypatch.setattr(processes, "Worker", noted)
    monkeypatch.setattr(processes, "_LEAST_SHARE", 0)
    monkeypatch.setattr(arguments, "available_cpus", lambda: 2)
    yield started
    assert not any(child.is_running() for child in started)


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(processes, "_START_SECONDS", -1)


def planned(count, frames=1):
    make_scans(count, frames)
    return run.plan_jobs([Path("scans")], Path("out"), fastsb.Options(), "npy", False, False)


@pytest.mark.parametrize(("seconds", "starts"), [(0.1, False), (60, True)])
def test_processes_start_only_where_they_pay(children, monkeypatch, seconds, starts):
    def timed(job, workers, run_job=processes.run_job):
        return dataclasses.replace(run_job(job, workers), seconds=seconds)

    monkeypatch.setattr(processes, "run_job", timed)
    assert [report.status for report in run.run_here(planned(8), 2)] == ["done"] * 8
    assert bool(children) == starts


def test_outputs_reports_and_receipts_are_those_of_threads(children, eager):
    make_scans(6, frames=2)
    Path("scans/1.npy").write_bytes(Path("scans/1.npy").read_bytes()[:-99])
    options = fastsb.Options(undersample="lines", acceleration=2)
    on_threads = fastsb.reconstruct_files("scans", "threads", options=options, workers=1)
    assert not children
    in_processes = fastsb.reconstruct_files("scans", "out", options=options)
    assert len(children) == 2
    assert on_threads[0].warnings and "truncated" in on_threads[1].error
    for one, other in zip(on_threads, in_processes, strict=True):
        # A process that has compiled the kernels rounds differently from one that has loaded them.
        scores = {name: pytest.approx(getattr(one, name), 1e-5) for name in ("nrmse", "ssim") if one.error is None}
        assert other == dataclasses.replace(one, output=other.output, seconds=other.seconds, **scores)
        if one.error is None:
            assert error(np.load(other.output), np.load(one.output)) < 1e-5
    resumed = fastsb.reconstruct_files("scans", "out", options=options, resume=True, workers=1)
    assert [report.status for report in resumed].count("skipped") == 5


def test_a_file_that_needs_more_than_a_share_of_the_memory_stays_on_the_threads(children, eager, monkeypatch):
    here = []
    monkeypatch.setattr("fastsb._pipeline.runner.Budget", lambda: memory.Budget(1000))
    monkeypatch.setattr(processes, "run_job", lambda *given, run=processes.run_job: here.append(1) or run(*given))
    assert [report.status for report in run.run_here(planned(4), 2)] == ["done"] * 4
    assert children and len(here) == 4


@posix
def test_a_worker_that_dies_fails_only_its_file(children, eager):
    def kill_the_writer():
        while not done.wait(0.002):
            for child in children:
                if any(file.path.endswith(".1.npy.lock") for file in child.open_files()):
                    return child.kill()

    done = threading.Event()
    threading.Thread(target=kill_the_writer, daemon=True).start()
    reports = run.run_here(planned(5, frames=20), 2)
    done.set()
    assert [report.status for report in reports] == ["done", "failed", "done", "done", "done"]
    assert "worker process died" in reports[1].error
    assert len(outputs()) == 4 and [path.name for path in Path("out").glob(".*")] == [".fastsb"]
    assert_whole(outputs(), 20)


@pytest.mark.parametrize("obstacle", ["embedded Python", "options that do not pickle"])
def test_threads_take_over_where_processes_cannot(children, eager, monkeypatch, obstacle):
    class Own(fastsb.Options):
        def __reduce_ex__(self, protocol):
            raise TypeError("it does not pickle")

    if obstacle == "embedded Python":
        monkeypatch.setattr(sys, "executable", "matlab")
    make_scans(6)
    reports = fastsb.reconstruct_files("scans", "out", options=Own() if "options" in obstacle else None)
    assert [report.status for report in reports] == ["done"] * 6
    assert len(children) <= 2
    assert_whole(outputs())


def test_a_script_needs_no_main_guard():
    make_scans(4)
    Path("script.py").write_text(textwrap.dedent(SCRIPT))
    subprocess.run([sys.executable, "script.py"], check=True, timeout=TIME_LIMIT)
    assert Path("runs").read_text().split() == ["run"] and Path("children").read_text()
    assert_whole(outputs())


def is_running(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


@pytest.mark.skipif(sys.platform != "linux", reason="looks processes up in /proc")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_no_process_outlives_an_interrupted_run(name):
    make_scans(12, frames=20)
    Path("script.py").write_text(textwrap.dedent(SCRIPT))
    with subprocess.Popen(
        [sys.executable, "script.py"], stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:  # fmt: skip
        while not outputs() and process.poll() is None:
            time.sleep(0.002)
        os.kill(process.pid, getattr(signal, name))
        process.wait(TIME_LIMIT)
    pids, deadline = Path("children").read_text().split(), time.monotonic() + TIME_LIMIT * (name == "SIGKILL")
    while any(map(is_running, pids)) and time.monotonic() < deadline:
        time.sleep(0.01)
    assert pids and not any(map(is_running, pids))
    assert 0 < len(outputs()) < 12
    assert_whole(outputs(), 20)
    assert name == "SIGKILL" or not list(Path("out").glob(".*partial"))
