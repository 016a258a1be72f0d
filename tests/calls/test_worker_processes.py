"""Batches that move from threads to worker processes."""

import functools
import os
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import fastsb
from fastsb._pipeline import runner
from fastsb._runtime import executors
from tests import faulty_scans as faulty
from tests.helpers import error, scan

KSPACES = [scan((48, 40), seed=seed)[0] for seed in range(6)]


@pytest.fixture(scope="module")
def pool():
    own = runner._Pool()
    yield own
    for worker in own.idle:
        worker.end()


@pytest.fixture
def eager(pool, monkeypatch):
    """Processes start at once, and no solve may run on a thread."""
    monkeypatch.setattr(runner, "_pool_of", lambda _: pool)
    monkeypatch.setattr(runner, "_START_SECONDS", -1)
    monkeypatch.setattr(runner, "_WORKER_BYTES", 0)
    monkeypatch.setattr("fastsb._checks.arguments.available_cpus", lambda: 2)


@pytest.fixture
def only_there(eager, monkeypatch):
    monkeypatch.setattr("fastsb._calls.batch.run_stages", None)


def assert_same(results, expected):
    for one, other in zip(results, expected, strict=True):
        assert (one.notes, one.settings.n_outer) == (other.notes, other.settings.n_outer)
        assert max(error(one.image, other.image), error(one.maps, other.maps)) < 1e-4
        np.testing.assert_allclose(one.misfit, other.misfit, atol=1e-3)


def test_a_short_batch_starts_no_process(monkeypatch):
    monkeypatch.setattr(runner, "_pool_of", lambda _, own=runner._Pool(): own)  # noqa: B008
    monkeypatch.setattr(runner, "Worker", lambda: pytest.fail("a process was started"))
    assert len(fastsb.reconstruct_batch(KSPACES, workers=2)) == len(KSPACES)


@pytest.mark.parametrize("kind", ["estimated", "given", "shared", "folded", "radial"])
def test_the_results_are_those_of_threads(only_there, kind):
    items, options = KSPACES, {"given": {"maps": scan((48, 40))[1]}, "shared": {"share_maps": True}}.get(kind, {})
    if kind in ("folded", "radial"):
        case = faulty.folded_over() if kind == "folded" else faulty.gap_at_the_centre(0)
        items, options = [case.data, 2 * case.data], case.options
    results = fastsb.reconstruct_batch(items, workers=2, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fastsb._calls.batch.run_stages", runner.run_stages)
        assert_same(
            results,
            fastsb.reconstruct_batch(items, workers=1, **options)
            if kind == "shared"
            else [fastsb.reconstruct(item, threads=1, **options) for item in items],
        )


def test_more_workers_than_cores_are_honoured_and_kept_for_the_next_batch(only_there, pool):
    fastsb.reconstruct_batch(KSPACES * 2, workers=3)
    first = {worker.process.pid for worker in pool.idle}
    fastsb.reconstruct_batch(KSPACES, workers=3)
    assert len(first) == 3
    assert {worker.process.pid for worker in pool.idle} == first


def test_warnings_and_errors_come_back_with_their_item(eager):
    with pytest.warns(fastsb.FastsbWarning, match="item 1: kspace is all zero"):
        fastsb.reconstruct_batch([KSPACES[0], 0 * KSPACES[0]], workers=2)
    with pytest.raises(ValueError, match="item 1: kspace contains NaN"):
        fastsb.reconstruct_batch([KSPACES[0], np.nan * KSPACES[0]], workers=2)


def test_threads_take_over_from_a_process_that_has_died(eager, pool):
    expected = fastsb.reconstruct_batch(KSPACES, workers=2)
    for worker in pool.idle:
        psutil.Process(worker.process.pid).kill()
    assert_same(fastsb.reconstruct_batch(KSPACES, workers=2), expected)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/shm")
@pytest.mark.parametrize("is_full", [False, True])
def test_arrays_arrive_whether_or_not_shared_memory_has_room(is_full, monkeypatch):
    def no_room(*_):
        raise OSError(28, "No space left on device")

    if is_full:
        monkeypatch.setattr(os, "posix_fallocate", no_room)
    worker = executors.Worker()
    for length, repeats in ((10, 1), (100_000, 1), (10, 50_000), (0, 1)):
        values = np.arange(length)
        assert np.array_equal(worker.call(functools.partial(np.tile, values, repeats)), np.tile(values, repeats))
    held = [each.path for each in psutil.Process(worker.process.pid).memory_maps() if "/psm_" in each.path]
    worker.end()
    assert bool(held) != is_full
    assert not any(Path(path).exists() for path in held)


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/shm")
def test_a_killed_script_without_a_main_guard_leaves_nothing_behind(tmp_path):
    script = """
        import itertools, fastsb
        from fastsb._pipeline import runner
        from tests.helpers import scan

        def items():
            for number in itertools.count():
                if number == 20:
                    print("running", flush=True)
                yield scan((48, 40))[0]

        runner._START_SECONDS, runner._WORKER_BYTES = -1, 0
        fastsb.reconstruct_batch(items(), workers=3)
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE, env=environment) as run:
        assert run.stdout.readline() == b"running\n"
        children = psutil.Process(run.pid).children(recursive=True)
        held = {each.path for each in psutil.Process(run.pid).memory_maps() if "/psm_" in each.path}
        run.kill()

    def is_alive(child):
        try:
            return child.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    end = time.monotonic() + 30
    while any(map(is_alive, children)) and time.monotonic() < end:
        time.sleep(0.1)
    assert len(children) >= 3
    assert not any(map(is_alive, children))
    assert held and not any(Path(path).exists() for path in held)
