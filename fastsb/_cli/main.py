"""The entry point: every mistake ends in one line and an exit status."""

import atexit
import gc
import importlib
import os
import signal
import sys
import threading
from collections.abc import Sequence

from fastsb._cli.parser import build_parser
from fastsb._findings import one_line, printable


def _import_quickly(module: str) -> None:
    """Savings that only a process of our own may make. Together they are half of a short run."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its pool would spin while the imports run
    gc.disable()
    # pyFFTW and Numba import these if they can, for features that we never use. Later imports of them still work.
    unused = ["dask", "scipy"] if os.path.exists(".numba_config.yaml") else ["dask", "scipy", "yaml"]
    hidden = [name for name in unused if name not in sys.modules]
    for name in hidden:
        sys.modules[name] = None  # type: ignore[assignment]
    try:
        importlib.import_module(module)
    finally:
        for name in hidden:
            del sys.modules[name]
        gc.freeze()
        gc.enable()
    atexit.register(gc.freeze)  # which spares the last collections


def main(arguments: Sequence[str] | None = None) -> int:
    parsed = build_parser().parse_args(arguments)
    is_program = arguments is None and threading.current_thread() is threading.main_thread()
    if is_program:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # as batch schedulers send: clean up as for Ctrl-C
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(errors="backslashreplace")  # file names need not fit the terminal's encoding
    try:
        module = f"fastsb._cli.{parsed.command}"
        if is_program and "numba" not in sys.modules:
            _import_quickly(module)
        return int(importlib.import_module(module).run(parsed))
    except (ValueError, TypeError, OSError, ImportError, MemoryError, RuntimeError) as error:
        print(f"fastsb: error: {printable(one_line(error))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nfastsb: interrupted; every output that is present is whole", file=sys.stderr)
        return 130
