"""Folders of scans: reports, names, interruptions, `--resume` and clusters."""

import dataclasses
import json
import os
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import fastsb
from fastsb._cli.main import main
from tests.helpers import TIME_LIMIT, error, run_python, scan, write_cfl

pytestmark = pytest.mark.usefixtures("in_folder")
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")

KSPACE = scan((40, 44))[0]


def make_scans(count, frames=1):
    Path("scans").mkdir()
    for index in range(count):
        np.save(f"scans/{index}.npy", np.stack([KSPACE * (1 + index)] * frames))


def assert_whole(paths, frames=1):
    image = fastsb.reconstruct(KSPACE).image
    for path in paths:
        assert error(np.load(path), np.stack([image * (1 + int(path.stem))] * frames).squeeze()) < 1e-4


def outputs():
    return sorted(Path("out").glob("[!.]*.npy"))


def stamps():
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in outputs()}


def statuses():
    return [entry["status"] for entry in json.loads(Path("out/fastsb-report.json").read_text())["files"]]


def test_a_bad_file_is_reported_and_the_rest_go_on(capsys):
    make_scans(3)
    Path("scans/1.npy").write_bytes(Path("scans/1.npy").read_bytes()[:999])
    Path("scans/notes.txt").write_text("not a scan")
    assert main(["recon", "scans", "-o", "out"]) == 1
    printed = capsys.readouterr()
    assert "2 done, 0 skipped, 1 failed of 3" in printed.out
    assert "1.npy: it is truncated" in printed.err
    assert statuses() == ["done", "failed", "done"]
    assert [path.name for path in outputs()] == ["0.npy", "2.npy"]
    assert_whole(outputs())


def test_inputs_with_the_same_name_do_not_collide():
    for folder in ("a", "b"):
        Path(folder).mkdir()
    np.save("a/scan.npy", KSPACE)
    np.save("b/scan.npy", 2 * KSPACE)
    np.savez("b/scan.npz", 3 * KSPACE)
    write_cfl("b/scan", 4 * np.moveaxis(KSPACE, 0, -1)[None])
    reports = fastsb.reconstruct_files(
        ["a", "b/scan.npy", "b/scan.npz", "b/scan.hdr", "b/scan.cfl", "a/scan.npy"], "out"
    )
    image = fastsb.reconstruct(KSPACE).image
    assert len(reports) == 4
    for factor, report in enumerate(reports, 1):
        assert error(np.load(report.output), factor * image) < 1e-4


def test_outputs_beside_their_inputs_never_replace_them(capsys):
    make_scans(2)
    assert main(["recon", "scans", "-o", "scans", "--force"]) == 1
    assert "never overwritten" in capsys.readouterr().err
    np.testing.assert_array_equal(np.load("scans/0.npy")[0], KSPACE)
    for expected in ("done", "skipped"):  # and are not taken for inputs the next time
        assert [r.status for r in fastsb.reconstruct_files("scans", "scans", format="h5", resume=True)] == [
            expected
        ] * 2


def test_resume_does_what_is_missing_or_changed():
    def resume(*flags):
        assert main(["recon", "scans", "-o", "out", "--resume", *flags]) == 0
        return statuses()

    make_scans(4)
    assert resume() == ["done"] * 4
    assert resume("--threads", "1") == ["skipped"] * 4
    Path("out/0.npy").unlink()
    np.save("scans/1.npy", KSPACE[::-1])
    assert resume() == ["done", "done", "skipped", "skipped"]
    assert resume("--smoothing", "2") == ["done"] * 4
    assert main(["recon", "scans", "-o", "out"]) == 1


def test_a_rerun_suggests_resume():
    make_scans(1)
    fastsb.reconstruct_files("scans", "out")
    assert "--resume" in fastsb.reconstruct_files("scans", "out")[0].error


def test_resume_keeps_what_earlier_runs_reported():
    make_scans(3)
    options = fastsb.Options(undersample="lines", acceleration=2)
    first = fastsb.reconstruct_files("scans", "out", options=options)
    assert all(report.nrmse and report.ssim and report.warnings for report in first)
    (again,) = fastsb.reconstruct_files("scans/1.npy", "out", options=options, resume=True)
    assert again == dataclasses.replace(first[1], status="skipped")
    assert statuses() == ["done", "skipped", "done"]
    Path("out/fastsb-report.json").write_text("[damaged")
    assert fastsb.reconstruct_files("scans/1.npy", "out", options=options, resume=True) == [again]


def test_dicom_series_are_resumed_and_replaced():
    def resume():
        return fastsb.reconstruct_files("scans", "out", format="dcm", options=fastsb.Options(phase=True), resume=True)

    make_scans(1, frames=3)
    assert [resume()[0].status, resume()[0].status] == ["done", "skipped"]
    min(Path("out/0.dcm").iterdir()).unlink()
    assert resume()[0].status == "done"
    assert len(list(Path("out/0.dcm").iterdir())) == 3
    assert main(["recon", "scans/0.npy", "--frames", "0:2", "-o", "out/0.dcm", "--force"]) == 0
    assert len(list(Path("out/0.dcm").iterdir())) == 2


def test_resume_leaves_a_strangers_file_alone():
    make_scans(1)
    Path("out").mkdir()
    Path("out/0.npy").write_text("not ours")
    (report,) = fastsb.reconstruct_files("scans", "out", resume=True)
    assert (report.status, Path("out/0.npy").read_text()) == ("failed", "not ours")


@posix
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 130), ("SIGKILL", -9)])
def test_after_an_interruption_outputs_are_whole_and_resume_finishes(name, status):
    make_scans(12, frames=20)
    command = [sys.executable, "-m", "fastsb", "recon", "scans", "-o", "out"]
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's background jobs ignore it
    ) as process:  # fmt: skip
        while not outputs() and process.poll() is None:
            time.sleep(0.002)
        process.send_signal(getattr(signal, name))
        assert "Traceback" not in process.communicate(timeout=TIME_LIMIT)[1]
    assert process.returncode == status
    before = stamps()
    assert 0 < len(before) < 12
    assert_whole(outputs(), 20)
    assert main(["recon", "scans", "-o", "out", "--resume"]) == 0
    assert statuses().count("done") == 12 - len(before)
    assert before.items() <= stamps().items()
    assert_whole(outputs(), 20)
    assert not list(Path("out").glob(".*partial"))


@posix
@pytest.mark.parametrize("format", ["npy", "h5", "cfl", "mat", "nii"])
def test_a_full_disk_leaves_no_part_of_a_file(format):
    make_scans(1)
    np.save("scans/1.npy", np.stack([KSPACE] * 20))
    fastsb.reconstruct(KSPACE)
    code = """
        import resource, sys
        from fastsb._cli.main import main
        resource.setrlimit(resource.RLIMIT_FSIZE, (60000, 60000))  # writes fail as they do on a full disk
        assert main(["recon", "scans", "-o", "out", "--format", sys.argv[1]]) == 1
    """
    run_python(code, format)
    assert statuses() == ["done", "failed"]
    assert {path.stem for path in Path("out").iterdir()} == {"0", ".fastsb", "fastsb-report"}
    assert [r.status for r in fastsb.reconstruct_files("scans", "out", format=format, resume=True)] == [
        "skipped",
        "done",
    ]


def test_frames_are_streamed():
    def peak(frames):
        np.save("scan.npy", np.stack([KSPACE] * frames))
        tracemalloc.start()
        assert main(["recon", "scan.npy", "-o", "image.h5", "-f", "--axes", "s,c,y,x", "--threads", "1"]) == 0
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)
    assert peak(200) - peak(20) < 0.3 * 180 * KSPACE[0].nbytes  # keeping the images alone would cost 1.0


def test_a_dask_cluster_that_loses_a_worker():
    make_scans(10, frames=20)
    fastsb.reconstruct(KSPACE)
    run_python("""
        import collections, os, pathlib, threading, time
        import distributed, numpy as np, fastsb
        from fastsb._cli.main import main

        versions, done = collections.defaultdict(set), threading.Event()

        def watch_and_kill(victim):
            while not done.wait(0.002):
                for path in pathlib.Path("out").glob("[!.]*.npy"):
                    versions[path].add(path.stat().st_mtime_ns)
                if len(versions) >= 3 and victim:
                    os.kill(victim.pop(), 9)

        options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
            victim = list(client.run(os.getpid).values())[:1]
            threading.Thread(target=watch_and_kill, args=(victim,), daemon=True).start()
            assert main(["recon", "scans", "-o", "out", "--scheduler", cluster.scheduler_address]) == 0
            done.set()
            assert not victim and all(len(seen) == 1 for seen in versions.values())

            assert fastsb.reconstruct_files("scans/0.npy", "more", executor=client)[0].status == "done"
            results = fastsb.reconstruct_batch(np.load("scans/0.npy")[:3], executor=client)
            assert np.allclose(results[2].image, np.load("more/0.npy")[2], atol=1e-4)
    """)
    assert statuses() == ["done"] * 10
    assert len(outputs()) == 10
    assert_whole(outputs(), 20)
    assert not list(Path("out").glob(".*partial"))
