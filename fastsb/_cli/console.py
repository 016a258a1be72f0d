"""Messages, and a progress line that only a terminal gets."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from fastsb._checks.arguments import thread_count
from fastsb._runtime import compiler
from fastsb._runtime.child import Child
from fastsb._types import printable

_REDRAW_SECONDS = 0.1
_BAR = 24


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Console:
    def __init__(self, quiet: bool = False) -> None:
        self._quiet, self._lock = quiet, threading.Lock()
        self._is_live = sys.stderr.isatty() and not quiet
        self._drawn, self._done, self._stage = 0.0, 0.0, ""
        self._first: tuple[float, float] | None = None  # when the first progress came, and how much it was

    def _erase(self) -> None:
        if self._drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._drawn = 0.0

    def say(self, text: str, *, is_problem: bool = False) -> None:
        with self._lock:
            self._erase()
            if is_problem or not self._quiet:
                print(printable(text), file=sys.stderr if is_problem else sys.stdout, flush=True)

    def time_left(self) -> str:
        """The time left at the pace since the first progress, which leaves start-up and compiling out."""
        if self._first is None or not self._first[1] < self._done < 1 - 1e-9:
            return ""
        pace = (time.monotonic() - self._first[0]) / (self._done - self._first[1])
        return f", {duration(pace * (1 - self._done))} left"

    def advance(self, fraction: float, *, was_work: bool = True) -> None:
        with self._lock:
            now, self._done = time.monotonic(), self._done + fraction
            if self._first is None:
                self._first = (now, self._done)
            elif not was_work:
                self._first = (self._first[0], self._first[1] + fraction)
            if now - self._drawn > _REDRAW_SECONDS:
                self._draw()

    def stage(self, name: str) -> None:
        """Show the stage. Until there is progress, every change is drawn: a volume's maps take a while."""
        with self._lock:
            is_new, self._stage = name != self._stage, name
            if (is_new and not self._done) or time.monotonic() - self._drawn > _REDRAW_SECONDS:
                self._draw()

    def _draw(self) -> None:
        if self._is_live:
            bar = ("#" * round(_BAR * self._done)).ljust(_BAR, "-")
            line = f"[{bar}] {self._done:.0%} {self._stage}{self.time_left()}"
            print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)
            self._drawn = time.monotonic()

    @contextlib.contextmanager
    def running(self, threads: int | None) -> Iterator[None]:
        """If kernels turn out to need compiling, say so, and have a second core help where `threads` allows one."""
        announced, stack = threading.Event(), contextlib.ExitStack()

        def announce() -> None:
            if announced.is_set():
                return
            announced.set()
            self.say("compiling the kernels for this machine; later runs skip this (up to a minute)")
            if thread_count(threads) > 1:
                from fastsb._cli.warm_up import compile_solver  # which a warm run need not import

                with contextlib.suppress(OSError):
                    stack.callback(Child(compile_solver).close)

        compiler.compile_listeners.append(announce)
        try:
            with stack:
                yield
        finally:
            compiler.compile_listeners.remove(announce)
            with self._lock:
                self._erase()
