"""Terminal output: results on stdout; progress, warnings and errors on stderr."""

import io
import logging
import os
import signal
import sys
import time
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import typer

from cdgeo.cli.progress import ProgressAggregator
from cdgeo.errors import CdgeoError, CdgeoWarning, InputError, NoLayoutError

if TYPE_CHECKING:
    from rich.console import RenderableType

EXIT_FAILURE, EXIT_BAD_INPUT, EXIT_NO_LAYOUT, EXIT_INTERRUPTED = 1, 2, 3, 130

_PROGRESS_INTERVAL_S = 0.5
_UNLIMITED_WIDTH = 10_000
_BIDI_CONTROL_CLASSES = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def escape_controls(text: object) -> str:
    """Escape the control characters in `text` that move the cursor, set colours or reorder a line."""
    return "".join(
        ascii(c)[1:-1]
        if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp")
        or unicodedata.bidirectional(c) in _BIDI_CONTROL_CLASSES
        else c
        for c in str(text)
    )


class Terminal:
    """The stdout and stderr of one command. Printed text is never parsed as markup."""

    def __init__(self, *, quiet: bool, verbose: bool) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

        self.quiet, self.verbose = quiet, verbose
        self.stop_requested = False
        console_options: dict[str, Any] = {"markup": False, "emoji": False, "highlight": False}
        self._stdout = Console(width=None if sys.stdout.isatty() else _UNLIMITED_WIDTH, **console_options)
        self._stderr = Console(stderr=True, soft_wrap=True, **console_options)
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
        self._bar = Progress(*columns, TimeElapsedColumn(), console=self._stderr, transient=True)
        self._task = self._bar.add_task("")
        self._start_time = self._last_line_time = time.monotonic()
        self._stage = self._last_line = ""
        self._is_stage_done, self._aggregator = False, ProgressAggregator()
        self._printed_messages: set[str] = set()

    def print_result(self, result: RenderableType) -> None:
        """Print a result on stdout. A string is never wrapped, so that paths and commands can be copied."""
        self.clear_progress_bar()
        with self._stdout.capture() as capture:
            self._stdout.print(result, soft_wrap=isinstance(result, str))
        print("\n".join(map(str.rstrip, capture.get().splitlines())), flush=True)  # rich pads a table's rows

    def print_message(self, message: str, *, style: str = "") -> None:
        """Print `message` on stderr, unless it was already printed or `quiet` is set."""
        if not self.quiet and message not in self._printed_messages:
            self._printed_messages.add(message)
            self._stderr.print(escape_controls(message), style=style)

    def print_error(self, message: str) -> None:
        """Print the error `message` on stderr, with the traceback if `verbose` is set."""
        self.clear_progress_bar()
        if self.verbose:
            self._stderr.print_exception()
        self._stderr.print(f"Error: {escape_controls(message)}", style="red")

    def report_progress(self, stage: str, done: float) -> bool:
        """Display `stage` and the overall progress. Return whether the user has requested a stop."""
        is_new_stage, self._stage = stage != self._stage, stage
        just_ended, self._is_stage_done = done >= 1 and not self._is_stage_done, done >= 1
        if is_new_stage and self.verbose:
            elapsed_s = time.monotonic() - self._start_time
            self.print_message(f"{stage} began after {elapsed_s:.1f} s.", style="dim")
        done = self._aggregator.update_progress(stage, done)
        if not self.quiet:
            if sys.stderr.isatty() and self._stderr.is_interactive:
                self._bar.update(
                    self._task, description=escape_controls(stage), completed=min(100 * done, 99.9)
                )
                self._bar.start()
            elif is_new_stage or just_ended or time.monotonic() - self._last_line_time > _PROGRESS_INTERVAL_S:
                self._print_progress(f"{escape_controls(stage)}: {done:.0%}")
        return self.stop_requested

    def clear_progress_bar(self) -> None:
        """Remove the progress bar from the screen."""
        if self._bar.live.is_started:
            self._bar.stop()

    @contextmanager
    def handle_stop_signals(self) -> Iterator[None]:
        """Make the first SIGINT or SIGTERM request a graceful stop through `report_progress`."""
        previous_handlers = {
            signum: signal.signal(signum, self._handle_signal) for signum in (signal.SIGINT, signal.SIGTERM)
        }
        try:
            yield
        finally:
            for signum, handler in previous_handlers.items():
                signal.signal(signum, handler)

    def _handle_signal(self, signum: int, frame: object) -> None:
        # A signal handler can interrupt a print, so it bypasses Python's buffers.
        if self.stop_requested:
            os.write(2, b"\x1b[?25h\n" if self._bar.live.is_started else b"\n")  # the bar hid the cursor
            os._exit(EXIT_INTERRUPTED)  # an orderly exit would wait for the search threads
        self.stop_requested = True
        if not self.quiet:
            os.write(2, b"\nStopping, to write the best result so far. Press Ctrl-C again to quit at once.\n")

    def _print_progress(self, line: str) -> None:
        if line != self._last_line:
            self._last_line, self._last_line_time = line, time.monotonic()
            print(line, file=sys.stderr, flush=True)

    def _show_warning(
        self, message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any
    ) -> None:
        if issubclass(category, CdgeoWarning):
            self.print_message(f"Warning: {message}", style="yellow")
        elif self.verbose:
            self.print_message(f"{category.__name__}: {message}", style="dim")


class _TerminalLogHandler(logging.Handler):
    """Prints cdgeo's log records, and with -v those of other libraries."""

    def __init__(self, terminal: Terminal) -> None:
        super().__init__()
        self.terminal = terminal

    def emit(self, record: logging.LogRecord) -> None:
        if record.name.startswith("cdgeo"):
            self.terminal.print_message(f"Warning: {record.getMessage()}", style="yellow")
        elif self.terminal.verbose:
            self.terminal.print_message(f"{record.name}: {record.getMessage()}", style="dim")


@contextmanager
def open_terminal(*, quiet: bool = False, verbose: bool = False) -> Iterator[Terminal]:
    """Yield a `Terminal`. Print warnings to it, and convert errors to a message and an exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a name may not exist in the console's encoding
    terminal = Terminal(quiet=quiet, verbose=verbose)
    with warnings.catch_warnings():
        warnings.simplefilter("always", CdgeoWarning)
        warnings.showwarning = terminal._show_warning
        # Dask adds no handler of its own if the root logger has one.
        logging.root.addHandler(log_handler := _TerminalLogHandler(terminal))
        try:
            yield terminal
        except BrokenPipeError:
            raise  # the reader closed the pipe, which typer handles silently
        except (CdgeoError, OSError) as error:
            terminal.print_error(str(error))
            raise typer.Exit(_get_exit_code(error, terminal.stop_requested)) from error
        except MemoryError as error:
            terminal.print_error("The machine ran out of memory. A larger --cell needs less.")
            raise typer.Exit(EXIT_FAILURE) from error
        finally:
            logging.root.removeHandler(log_handler)
            terminal.clear_progress_bar()


@contextmanager
def report_compilation(terminal: Terminal) -> Iterator[None]:
    """Print a message if numba compiles a kernel that is missing from its cache."""
    from numba.core import event

    from cdgeo.jit.cache import get_cache_directory

    class CompilationListener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            hint = "This happens once; later runs start at once."
            if not os.access(get_cache_directory(), os.W_OK):
                hint = "To do so only once, set NUMBA_CACHE_DIR to a writable directory."
            terminal.print_message(f"Compiling the solver. {hint}")

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", CompilationListener()):
        yield


def _get_exit_code(error: Exception, stopped: bool) -> int:
    if isinstance(error, InputError | OSError):
        return EXIT_BAD_INPUT
    if stopped:
        return EXIT_INTERRUPTED
    return EXIT_NO_LAYOUT if isinstance(error, NoLayoutError) else EXIT_FAILURE
