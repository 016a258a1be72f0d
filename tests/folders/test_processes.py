"""Long runs hand files to worker processes, and nothing else about them changes."""

import contextlib
import dataclasses
import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import pytest

import fastsb
from fastsb._checks import arguments
from fastsb._folders import processes, run
from fastsb._runtime import memory
from fastsb._runtime.child import Child
from tests.folders.test_runs import KSPACE, assert_whole, make_scans, outputs, posix
from tests.helpers import TIME_LIMIT

pytestmark = pytest.mark.usefixtures("in_folder")

# It has no main guard, and notes each time that it is run and each process that it starts.
SCRIPT = """
    import fastsb
    from fastsb._checks import arguments
    from fastsb._folders import processes

    class Noted(processes.Child):
        def wait_until_ready(self):
            super().wait_until_ready()
            with open("children", "a") as file:
                print(self._process.pid, file=file)

    with open("runs", "a") as file:
        print("run", file=file)
    processes.Child, processes._START_SECONDS, processes._PROCESS_BYTES = Noted, -1, 0
    arguments.available_cpus = lambda: 2
    assert all(report.status == "done" for report in fastsb.reconstruct_files("scans", "out"))
"""


@pytest.fixture
def children(monkeypatch):
    """The processes that a run on two cores starts."""
    started = []

    class Noted(Child):
        def __init__(self, main):
            super().__init__(main)
            started.append(self)

    fastsb.reconstruct(KSPACE)
    monkeypatch.setattr(processes, "Child", Noted)
    monkeypatch.setattr(processes, "_PROCESS_BYTES", 0)
    monkeypatch.setattr(arguments, "available_cpus", lambda: 2)
    yield started
    assert not any(child.is_alive for child in started)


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
        assert other == dataclasses.replace(one, output=other.output, seconds=other.seconds)
        if one.error is None:
            np.testing.assert_array_equal(np.load(one.output), np.load(other.output))
    resumed = fastsb.reconstruct_files("scans", "out", options=options, resume=True, workers=1)
    assert [report.status for report in resumed].count("skipped") == 5


def test_progress_and_the_memory_budget_span_the_processes(children, eager, monkeypatch):
    held, most, fractions, stages = [], [], [], set()

    class Tight(memory.Budget):
        @contextlib.contextmanager
        def reserve(self, size):
            with super().reserve(size):
                held.append(size)
                most.append(len(held))
                yield
                held.pop()

    monkeypatch.setattr(memory, "available_bytes", lambda: 1)
    monkeypatch.setattr(run, "Budget", Tight)
    jobs = planned(4, frames=2)
    run.run_here(jobs, 2, meter=lambda job, done: job is jobs[0] and fractions.append(done), stage=stages.add)
    assert children and most == [1] * 8
    assert fractions == [0.5, 1.0, 1.0] and "reading" in stages


@posix
def test_a_worker_that_dies_fails_only_its_file(children, eager, monkeypatch):
    def converse(child, job, workers, original=processes._converse):
        dying = workers._replace(progress=lambda *_: child.kill())
        return original(child, job, dying if job.source.stem == "1" else workers)

    monkeypatch.setattr(processes, "_converse", converse)
    reports = run.run_here(planned(5, frames=8), 2)
    assert [report.status for report in reports] == ["done", "failed", "done", "done", "done"]
    assert "worker process was ended by signal 9" in reports[1].error
    assert len(outputs()) == 4 and not list(Path("out").glob(".*partial"))
    assert_whole(outputs(), 8)


@pytest.mark.parametrize("obstacle", ["no interpreter", "no package", "local options", "the script's options"])
def test_threads_take_over_where_processes_cannot(children, eager, monkeypatch, obstacle):
    class Own(fastsb.Options):
        pass

    if obstacle == "no interpreter":
        monkeypatch.setattr(sys, "executable", str(Path("python").absolute()))
    elif obstacle == "no package":
        monkeypatch.setattr(processes.serve, "__module__", "absent")
    elif obstacle == "the script's options":
        Own.__module__, Own.__qualname__ = "__main__", "Own"
        monkeypatch.setattr(sys.modules["__main__"], "Own", Own, raising=False)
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
