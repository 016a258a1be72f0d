"""Progress is told, and a stop is heeded, in every stage, also in a first pass on a wider grid."""

from concurrent.futures import CancelledError

import pytest

import fastsb
from fastsb._method.trajectory_sampling import TrajectorySampling
from fastsb._runtime.memory import NotEnoughMemoryError
from fastsb._runtime.progress import watching
from tests.helpers import scan

GRID = (48, 48)


def cartesian(**options):
    return fastsb.reconstruct(scan()[0], **options)


def wider_than_the_grid(**options):
    """Oversampled spokes through a head that overfills the field of view, which takes a first pass on a wider grid."""
    wide, points = (72, 72), fastsb.sampling_trajectory(GRID, 60)
    kspace = fastsb.simulate_kspace(
        fastsb.simulate_object(wide), fastsb.simulate_maps(wide, 6), noise=0.005, trajectory=1.5 * points
    )
    return fastsb.reconstruct(kspace, trajectory=points, grid=GRID, **options)


@pytest.mark.parametrize(("run", "passes"), [(cartesian, 1), (wider_than_the_grid, 2)])
def test_every_stage_is_announced_and_progress_only_grows(run, passes):
    heard, iterations = [], []
    with watching(lambda stage, done: heard.append((stage, done))):
        result = run(callback=lambda progress: iterations.append(progress.iteration))
    stages, fractions = zip(*heard, strict=True)
    assert list(dict.fromkeys(stages)) == ["maps", "set-up", "start", "iterations"]
    assert stages.count("start") >= passes
    assert list(fractions) == sorted(fractions) and 0 < fractions[-1] <= 1
    assert iterations == list(range(1, len(result.data_residuals) + 1)), "the callback sees the last pass alone"


@pytest.mark.parametrize("run", [cartesian, wider_than_the_grid])
@pytest.mark.parametrize("stage", ["maps", "set-up", "start", "iterations"])
def test_a_run_ends_in_the_stage_in_which_it_is_cancelled(run, stage):
    heard = []

    def listener(now, done):
        heard.append(now)
        if now == stage:
            raise CancelledError

    with watching(listener), pytest.raises(CancelledError):
        run()
    assert heard.index(stage) == len(heard) - 1


def test_a_wider_grid_that_cannot_fit_costs_a_warning_and_not_the_image(monkeypatch):
    def require_memory(sampling, *_):
        if sampling.grid != GRID:
            raise NotEnoughMemoryError("too large")

    monkeypatch.setattr(TrajectorySampling, "require_memory", require_memory)
    with pytest.warns(fastsb.FastsbWarning) as caught:
        assert wider_than_the_grid().image.shape == GRID
    assert "outside the field of view" in str(caught[0].message) and "too large" in str(caught[0].message)
