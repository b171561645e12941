"""Worker processes, which compile or render on another core. Callers must also work without them."""

import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def start_worker_process(module: str) -> Iterator[subprocess.Popen[bytes] | None]:
    """Run `module` with piped input and output, and kill it at the end. Yield None if it cannot start."""
    worker = None
    with suppress(OSError):
        worker = subprocess.Popen(
            [sys.executable, "-P", "-m", module],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=Path(__file__).parent,  # Windows cannot delete a process's working directory
            start_new_session=True,  # so that Ctrl-C reaches only the parent
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),  # the same on Windows
        )
    try:
        yield worker
    finally:
        if worker:
            with suppress(OSError), worker:  # closing the pipe to a dead process can fail
                worker.kill()


def exit_with_parent() -> None:
    """Exit once the parent's pipe to standard input closes, even if the parent was killed."""
    pipe = os.dup(0)
    # On Windows, loading a library would wait for any read of the standard input itself.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)

    def watch_pipe() -> None:
        with suppress(OSError):
            os.read(pipe, 1)
        os._exit(1)

    threading.Thread(target=watch_pipe, daemon=True).start()
