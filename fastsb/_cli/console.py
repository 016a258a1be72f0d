"""Messages, and a progress bar that only a terminal gets."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

from fastsb._checks.arguments import thread_count
from fastsb._findings import printable
from fastsb._runtime import compiler
from fastsb._runtime.executors import Worker


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Console:
    def __init__(self, quiet: bool = False) -> None:
        self._quiet, self._lock = quiet, threading.Lock()
        self._bar: Any = None

    def say(self, text: str, *, is_problem: bool = False) -> None:
        if is_problem or not self._quiet:
            with self._lock, contextlib.nullcontext() if self._bar is None else self._bar.external_write_mode():
                print(printable(text), file=sys.stderr if is_problem else sys.stdout, flush=True)

    def advance(self, fraction: float) -> None:
        if self._bar is not None:
            with self._lock:
                self._bar.update(min(fraction, 1 - self._bar.n))

    def stage(self, name: str) -> None:
        """Show the stage. Until there is progress, every change is drawn: a volume's maps take a while."""
        if self._bar is not None:
            self._bar.set_description_str(name, refresh=not self._bar.n)

    @contextlib.contextmanager
    def running(self, threads: int | None) -> Iterator[None]:
        """Show the bar. If kernels need compiling, say so, and have a second core help where `threads` allows one."""
        announced, stack = threading.Event(), contextlib.ExitStack()

        def announce() -> None:
            if announced.is_set():
                return
            announced.set()
            self.say("compiling the kernels for this machine; later runs skip this (a minute or two)")
            if thread_count(threads) > 1:
                from fastsb._cli.demo import compile_solver  # which a warm run need not import

                with contextlib.suppress(OSError):
                    stack.callback((helper := Worker()).end)
                    helper.begin(compile_solver)

        with stack:
            if sys.stderr.isatty() and not self._quiet:
                from tqdm import tqdm

                layout = "{percentage:3.0f}% |{bar:24}| {remaining} left, {desc}"
                self._bar = stack.enter_context(
                    tqdm(total=1, leave=False, miniters=0, bar_format=layout, ncols=72, nrows=2)
                )
            compiler.compile_listeners.append(announce)
            stack.callback(compiler.compile_listeners.remove, announce)
            yield
