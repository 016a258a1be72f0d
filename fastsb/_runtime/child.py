"""A Python process that exchanges pickles with its parent over pipes, and ends when the parent does.

Unlike those of `multiprocessing`, it neither imports the parent's script again nor is forked from running threads.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

_START_SECONDS = 60
_GREETING = b"fastsb is ready\n"
_PROGRAM = "import sys; sys.path[:] = sys.argv[2:]; from {module} import {name}; {name}()"


class ChildEndedError(RuntimeError):
    """The process has ended, and the message says how."""


class Child:
    """The parent's end. `main` is a module's function, which makes a `Parent`."""

    def __init__(self, main: Callable[[], None]) -> None:
        if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
            raise OSError("this program embeds Python, and has no interpreter to start")
        program = _PROGRAM.format(module=main.__module__, name=main.__name__)
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", program, __file__, *map(str, sys.path)],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is for the parent to act on
        )  # fmt: skip

    def wait_until_ready(self) -> None:
        deadline = threading.Timer(_START_SECONDS, self.kill)
        deadline.start()
        try:
            if not any(line.endswith(_GREETING) for line in self._process.stdout):  # start-up files may print
                raise self._ended()
        finally:
            deadline.cancel()

    def send(self, message: object) -> None:
        try:
            self._process.stdin.write(pickle.dumps(message))
            self._process.stdin.flush()
        except OSError:
            raise self._ended() from None

    def receive(self) -> Any:
        try:
            return pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise self._ended() from None

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def kill(self) -> None:
        """End the process, from any thread."""
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        self.kill()
        for pipe in (self._process.stdin, self._process.stdout):
            with contextlib.suppress(OSError):
                pipe.close()

    def _ended(self) -> ChildEndedError:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(1)  # its pipes close a moment before it has a status
        self.kill()
        status = self._process.returncode
        if status >= 0:
            return ChildEndedError(f"its worker process ended with exit status {status}")
        cause = ", as happens when memory runs out" * (-status == signal.SIGKILL)
        return ChildEndedError(f"its worker process was ended by signal {-status}{cause}")


class Parent:
    """The child's end."""

    def __init__(self) -> None:
        if not os.path.samefile(sys.argv[1], __file__):
            raise ImportError("the parent runs another copy of fastsb")
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        self._output, self._lock = os.fdopen(os.dup(1), "wb"), threading.Lock()
        os.dup2(2, 1)  # what a library prints must not get among the pickles
        self._received: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()
        self._write(_GREETING)

    def _listen(self) -> None:
        try:
            with open(os.dup(0), "rb") as pipe:  # a thread that waits on `sys.stdin` makes Python abort as it ends
                while True:
                    self._received.put(pickle.load(pipe))
        finally:
            os._exit(0)  # the pipe has closed, so the parent is gone

    def _write(self, content: bytes) -> None:
        with self._lock:
            self._output.write(content)
            self._output.flush()

    def send(self, *message: object) -> None:
        self._write(pickle.dumps(message))

    def receive(self) -> Any:
        return self._received.get()
