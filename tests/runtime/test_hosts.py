"""fastsb inside other people's programs. Whatever could crash or hang runs in a subprocess."""

import os
import shutil
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import fastsb
from tests.helpers import run_python, scan

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, signals and permissions")

PRELUDE = """
import numpy as np, fastsb
from tests.helpers import error, scan
kspace, maps, truth = scan((128, 120), coils=6)  # large enough for two threads
"""
# The least that compiles a kernel and makes a plan: quick even when the caches are cold.
TINY_JOB = """
import numpy as np, fastsb
from fastsb._runtime import fft
from fastsb._runtime import compiler
compiled = []
compiler.compile_listeners.append(lambda: compiled.append(1))
from fastsb._operators.layout import mask_and_peak
from fastsb._runtime.team import unstaffed_team
assert mask_and_peak(unstaffed_team(1), np.full((2, 3, 3), -7j, np.complex64), None)[1] == 7
fft.row_plans(48, 8, np.dtype(np.complex64))  # checks a known transform
print(len(compiled), end="")
"""


@pytest.fixture(scope="module", autouse=True)
def _warm_caches():
    fastsb.reconstruct(scan((128, 120), coils=6)[0])


def run(code, *arguments, **environment):
    return run_python(PRELUDE + textwrap.dedent(code), *arguments, **environment)


@pytest.mark.parametrize("layer", ["workqueue", "omp", "tbb"])
def test_many_threads_beside_each_numba_threading_layer(layer):
    printed = run(
        """
        import numba, sys
        from concurrent.futures import ThreadPoolExecutor
        try:
            numba.njit(parallel=True)(lambda values: values.sum())(np.ones(99))  # the host's own use of the layer
        except ValueError:
            sys.exit(print("absent"))
        solver = fastsb.Solver(maps, kspace.any(0))
        sizes = [scan((100 + 3 * i, 128 - i), coils=6)[0] for i in range(6)]
        jobs = [lambda k=k: fastsb.reconstruct(k) for k in [*sizes, kspace, kspace]]
        jobs += [lambda s=s: solver.solve(s * kspace[::s]) for s in (1, -1)] * 2
        with ThreadPoolExecutor(8) as pool:
            together = list(pool.map(lambda job: job().image, jobs * 3))
        assert all(np.array_equal(image, job().image) for image, job in zip(together, jobs * 3))
        """,
        NUMBA_THREADING_LAYER=layer,
    )
    if "absent" in printed:
        pytest.skip(f"Numba has no {layer} layer here")


@pytest.mark.parametrize("method", [pytest.param("fork", marks=posix), "spawn"])
def test_multiprocessing_before_and_after_the_parent_has_reconstructed(method):
    run(
        """
        import multiprocessing, sys
        context = multiprocessing.get_context(sys.argv[1])
        with context.Pool(2) as pool:
            before = pool.map(fastsb.reconstruct, [kspace] * 2)
        expected = fastsb.reconstruct(kspace)
        with context.Pool(2) as pool:
            after = pool.map(fastsb.reconstruct, [kspace] * 2)
            after += pool.map(fastsb.Solver(expected.maps, kspace.any(0), expected.settings).solve, [kspace] * 2)
        assert all(error(result.image, expected.image) < 1e-4 for result in before + after)
        """,
        method,
    )


@posix
def test_fork_while_another_thread_plans_and_reconstructs():
    run("""
        import os, threading
        solver, done = fastsb.Solver(maps, kspace.any(0)), threading.Event()
        expected = fastsb.reconstruct(kspace).image, solver.solve(kspace).image

        def work():
            for side in range(90, 300):
                if not done.is_set():
                    fastsb.reconstruct(scan((side, 128))[0])

        thread = threading.Thread(target=work)
        thread.start()
        for _ in range(12):
            if (child := os.fork()) == 0:
                images = fastsb.reconstruct(kspace).image, solver.solve(kspace).image
                os._exit(not np.array_equal(images, expected))
            assert os.waitpid(child, 0)[1] == 0
        done.set()
        thread.join()
    """)


@posix
@pytest.mark.parametrize("call", ["reconstruct(kspace", "reconstruct_batch([kspace] * 9"])
def test_ctrl_c_ends_a_long_run(call):
    run(f"""
        import os, signal, threading
        signal.signal(signal.SIGINT, signal.default_int_handler)
        expected = fastsb.reconstruct(kspace).image
        threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            fastsb.{call}, settings=fastsb.Settings(n_outer=10**8))
        except KeyboardInterrupt:
            pass
        else:
            raise AssertionError("the run returned, and Ctrl-C never reached its caller")
        assert not [thread for thread in threading.enumerate() if thread.name.startswith("fastsb")]
        assert np.array_equal(fastsb.reconstruct(kspace).image, expected)
    """)


def test_the_host_is_left_as_it_was(tmp_path):
    code = """
        import logging, os, pickle, random, signal, sys, threading, warnings
        import numba, numpy as np, pyfftw, threadpoolctl

        def state():
            return dict(
                environment=dict(os.environ), filters=list(warnings.filters), threads=threading.active_count(),
                logging=(logging.root.level, list(logging.root.handlers), logging.root.manager.disable),
                random=pickle.dumps((random.getstate(), np.random.get_state())), errors=np.geterr(),
                blas=[pool for pool in threadpoolctl.threadpool_info() if pool["filepath"] in pools],
                counts=(numba.config.NUMBA_NUM_THREADS, pyfftw.config.NUM_THREADS), denormal=np.float32(1e-40) * 2 > 0,
                affinity=hasattr(os, "sched_getaffinity") and os.sched_getaffinity(0),
                signals=[signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
            )

        import scipy.io, scipy.ndimage  # SciPy adds filters for its own warning classes
        pools = [pool["filepath"] for pool in threadpoolctl.threadpool_info()]
        before = state()
        import fastsb
        maps = fastsb.simulate_maps((128, 128), 6)
        kspace = fastsb.simulate_kspace(fastsb.simulate_object((128, 128)), maps, noise=0.1)
        kspace *= fastsb.sampling_mask((128, 128), 3)
        fastsb.reconstruct_batch([kspace] * 3)
        fastsb.save(sys.argv[1] + "/image.h5", fastsb.reconstruct(kspace).image)
        np.save(sys.argv[1] + "/scan.npy", kspace)
        fastsb.reconstruct_files(sys.argv[1] + "/scan.npy", sys.argv[1], format="png")
        assert state() == before, [name for name, value in state().items() if value != before[name]]
    """
    run_python(code, tmp_path)


def test_blas_is_limited_and_restored_whichever_thread_comes_first_or_leaves_last():
    run("""
        import threadpoolctl
        from concurrent.futures import ThreadPoolExecutor
        from fastsb._runtime.blas import single_threaded_blas

        def counts():
            return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

        fastsb.reconstruct(kspace)
        other, first, last = ThreadPoolExecutor(1), single_threaded_blas(), single_threaded_blas()
        other.submit(threadpoolctl.threadpool_limits, 3, "blas").result()  # the host keeps its say
        other.submit(first.__enter__).result()
        with last:
            other.submit(first.__exit__, None, None, None).result()
            assert counts() <= {1}
        assert other.submit(counts).result() <= {3}
    """)


def test_a_host_that_raises_on_floating_point_errors():
    run("""
        expected = fastsb.reconstruct(kspace).image
        np.seterr(all="raise")
        assert np.array_equal(fastsb.reconstruct(kspace).image, expected)
    """)


def test_kernels_are_cached_and_damage_reads_as_a_miss(tmp_path):
    assert [run_python(TINY_JOB, FASTSB_CACHE_DIR=tmp_path) for _ in range(2)] == ["1", "0"]
    kernel, wisdom = sorted(path for path in tmp_path.rglob("*") if path.is_file())
    kernel.write_bytes(kernel.read_bytes()[:-9])
    wisdom.write_bytes(b"(fftw-2.1.5 (1 2 3\0\xff")
    assert [run_python(TINY_JOB, FASTSB_CACHE_DIR=tmp_path) for _ in range(2)] == ["1", "0"]
    assert b"fftwf_wisdom" in wisdom.read_bytes()


def test_a_numba_with_other_internals_gives_a_miss_or_a_clear_error(tmp_path):
    assert run_python(TINY_JOB, FASTSB_CACHE_DIR=tmp_path) == "1"
    no_cache = "from numba.core.compiler import CompileResult; del CompileResult._rebuild, CompileResult._reduce"
    assert run_python(no_cache + TINY_JOB, FASTSB_CACHE_DIR=tmp_path) == "1"
    printed = run_python("""
        import fastsb, numba.core.caching
        del numba.core.caching.NullCache
        try:
            fastsb.reconstruct([[1]])
        except RuntimeError as problem:
            print(problem)
    """)
    assert "Numba" in printed
    assert "pip install" in printed


def test_a_kernel_compiled_on_a_cached_callee_stands_alone(tmp_path):
    code = """
        import sys
        from fastsb._runtime import compiler
        compiler.compile_listeners.append(lambda: print("compiled", end=" "))

        @compiler.kernel
        def callee(value):
            return 3 * value

        @compiler.kernel
        def caller(value):
            return callee(value) + 1

        print(globals()[sys.argv[1]](2), end="")
    """
    printed = [run_python(code, name, FASTSB_CACHE_DIR=tmp_path) for name in ("callee", "caller", "caller")]
    assert printed == ["compiled 6", "compiled 7", "7"]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_default_threads_follow_the_affinity():
    run("""
        import os
        from fastsb._checks.arguments import thread_count
        assert 1 <= thread_count(None) <= len(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        assert thread_count(None) == thread_count(8) == 1
    """)


def test_foreign_wisdom_is_ignored(tmp_path):
    foreign = """
from fastsb._runtime import cache
from fastsb._runtime import fft
cache.write(fft._wisdom_entry(), b"(fftw-9.9 fftw_wisdom #x1 #x2 #x3 #x4\\n (fftw_dft_vax 0 #x0))\\0nonsense\\0")
"""
    assert run_python(foreign + TINY_JOB, FASTSB_CACHE_DIR=tmp_path) == "1"


def test_processes_fill_cold_caches_at_once(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: run_python(TINY_JOB, FASTSB_CACHE_DIR=tmp_path), range(4)))
    assert run_python(TINY_JOB, FASTSB_CACHE_DIR=tmp_path) == "0"
    assert len([path for path in tmp_path.rglob("*") if path.is_file()]) == 2


@pytest.fixture
def installed_copy(in_folder):
    return Path(shutil.copytree(Path(fastsb.__file__).parent, "fastsb", ignore=shutil.ignore_patterns("__pycache__")))


@pytest.mark.parametrize(
    ("name", "line"),
    [("_kernels/simd.py", "# a change"), ("_runtime/buffers.py", "# a change"), ("_version.py", "__version__ = '9'")],
)
def test_a_new_release_or_a_change_to_any_source_of_a_kernel_retires_the_cache(installed_copy, name, line):
    assert [run_python(TINY_JOB, FASTSB_CACHE_DIR="cache") for _ in range(2)] == ["1", "0"]
    with (installed_copy / name).open("a") as file:
        print(line, file=file)
    assert run_python(TINY_JOB, FASTSB_CACHE_DIR="cache") == "1"


def test_no_writable_folder_anywhere(installed_copy):
    Path("home").write_text("a file in the way, which stops root too")
    for folder in [installed_copy, *installed_copy.glob("*/")]:
        (folder / "__pycache__").touch()
    unset = dict.fromkeys(("FASTSB_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA"))
    home = dict.fromkeys(("HOME", "USERPROFILE"), Path("home").resolve())
    warned = "import warnings; warnings.showwarning = lambda message, *_: print(message)\n"
    warning, compiled = run_python(warned + TINY_JOB, **unset, **home).splitlines()
    assert "the cache does not work" in warning and "FASTSB_CACHE_DIR" in warning and compiled == "1"


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("pyfftw.__version__ = '0.16.0'", "is not known"),
        ("pyfftw.__file__ = '/absent/__init__.py'", "is not published"),
        ("pyfftw.FFTW = object", "is not published"),
        ("fft._METHODS.insert(0, 'another')", "has changed"),
        ("fft._Executable._input_pointer = fft._Executable._plan", "laid out differently"),
        ("make = fft._make_plan; fft._make_plan = lambda a, b, _: make(a, b, 'FFTW_FORWARD')", "came out wrong"),
    ],
)
def test_a_pyfftw_with_other_internals_gives_a_clear_error(change, reason):
    printed = run(f"""
        import pyfftw
        from fastsb._runtime import fft
        {change}
        try:
            fastsb.reconstruct(kspace, maps)
        except RuntimeError as problem:
            print(problem)
    """)
    assert reason in printed
    assert "pip install" in printed


def test_no_plan_is_freed_while_a_solver_holds_it():
    run("""
        import gc
        from fastsb._runtime import fft
        solver = fastsb.Solver(maps, kspace.any(0))
        expected = solver.solve(kspace).image

        def evict(progress):
            fft.row_plans.cache_clear()
            gc.collect()
            fft.row_plans(progress.iteration, 8, np.dtype(np.complex64))  # destroys the plans that nobody holds

        assert np.array_equal(solver.solve(kspace, callback=evict).image, expected)
        assert np.array_equal(fastsb.reconstruct(kspace, maps, callback=evict).image, expected)
    """, MALLOC_PERTURB_=165)  # fmt: skip


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_1000_reconstructions_over_50_sizes_keep_memory_flat():
    run("""
        import os
        from fastsb._runtime import fft
        scans = [scan((24 + i, 90 - i), pattern=("lines", "random")[i % 2])[0] for i in range(50)]
        resident = []
        for _ in range(20):
            for kspace in scans:
                fastsb.reconstruct(kspace, settings=fastsb.Settings(n_outer=2))
            resident.append(int(open("/proc/self/statm").read().split()[1]) * os.sysconf("SC_PAGE_SIZE"))
        assert fft.row_plans.cache_info().currsize == 64 < fft.row_plans.cache_info().misses
        assert resident[-1] - resident[2] < 5e6, resident
    """)
