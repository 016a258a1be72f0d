"""Arrays reach a Dask cluster as data, and never inside its tasks."""

import pickle

import distributed
import numpy as np
import pytest

import fastsb
from tests import raw_files
from tests.helpers import error, run_python, scan

pytestmark = pytest.mark.usefixtures("in_folder")


@pytest.fixture
def client():
    """It notes the arrays that it scatters, and the size of each task without them."""

    class Noting(distributed.Client):
        def scatter(self, data, **options):
            self.arrays += data
            return super().scatter(data, **options)

        def submit(self, function, *arguments, **options):
            inline = [argument for argument in arguments if not isinstance(argument, distributed.Future)]
            self.task_sizes.append(len(pickle.dumps((function, inline))))
            return super().submit(function, *arguments, **options)

    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1}
    with Noting(**options, dashboard_address="127.0.0.1:0", set_as_default=False) as client:
        client.arrays, client.task_sizes = [], []
        yield client
        assert max(client.task_sizes) < 4000


def assert_as_on_threads(executor, *arguments, **options):
    remote = fastsb.reconstruct_batch(*arguments, **options, executor=executor)
    for ours, theirs in zip(fastsb.reconstruct_batch(*arguments, **options), remote, strict=True):
        assert error(theirs.image, ours.image) < 1e-4


@pytest.mark.parametrize("as_executor", [False, True])
def test_items_with_shared_maps_and_masks(client, as_executor):
    maps, mask = fastsb.simulate_maps((72, 64), 4), fastsb.sampling_mask((72, 64), 2)
    kspace = fastsb.simulate_kspace(fastsb.simulate_object((72, 64)), maps, noise=0.01)
    assert_as_on_threads(client.get_executor() if as_executor else client, np.stack([kspace] * 3), maps, mask)


def test_items_with_a_shared_trajectory(client):
    points = fastsb.sampling_trajectory((32, 32), 40)
    maps = fastsb.simulate_maps((32, 32), 4)
    kspace = fastsb.simulate_kspace(fastsb.simulate_object((32, 32)), maps, trajectory=points, noise=0.01)
    assert_as_on_threads(client, [kspace, 2 * kspace, 3 * kspace], trajectory=points)


def test_frames_that_share_their_calibration(client):
    echoes = [readout for echo in range(4) for readout in raw_files.readouts(factor=1 + echo, contrast=echo)]
    assert_as_on_threads(client, fastsb.load(raw_files.write_ismrmrd("scan.h5", echoes, raw_files.PROTOCOL)))


def test_a_folder_run_sends_only_names(client):
    np.save("scan.npy", scan((40, 44))[0])
    np.save("maps.npy", fastsb.simulate_maps((40, 44), len(np.load("scan.npy"))))
    (report,) = fastsb.reconstruct_files("scan.npy", "out", options=fastsb.Options(maps="maps.npy"), executor=client)
    assert report.status == "done" and not client.arrays


def test_a_batch_waits_for_its_first_worker_and_survives_losing_one():
    np.save("scan.npy", scan((40, 44))[0])
    run_python("""
        import os
        import distributed, numpy as np, fastsb

        kspace = np.load("scan.npy")
        expected = fastsb.reconstruct(kspace)

        def items():
            yield from (kspace * factor for factor in range(1, 13))
            for pid in client.run(os.getpid).values():
                os.kill(pid, 9)

        options = dict(n_workers=0, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
            cluster.adapt(minimum=0, maximum=1, interval="100ms")
            results = fastsb.reconstruct_batch(items(), expected.maps, executor=client)
        assert len(results) == 12
        for factor, result in enumerate(results, 1):
            assert np.allclose(result.image / factor, results[0].image, atol=1e-3)
    """)
