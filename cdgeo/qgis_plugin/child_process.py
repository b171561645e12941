"""Run cdgeo as a child process, and forward its progress, warnings and errors."""

from __future__ import annotations

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

PROGRESS_PATTERN = re.compile(r"([^:]+): (\d+)%")
# QGIS points these at its own Python, PROJ and GDAL, which are not the ones that cdgeo was built with.
QGIS_VARIABLES = (
    "PYTHONPATH",
    "PYTHONHOME",
    "PYTHONEXECUTABLE",
    "PROJ_LIB",
    "PROJ_DATA",
    "GDAL_DATA",
    "GDAL_DRIVER_PATH",
)
INSTALL_HINT = (
    "Give the path of the cdgeo program under Settings > Options > Processing > Providers > cdgeo. "
    "Or install cdgeo, run `cdgeo qgis-plugin`, and install the ZIP that it writes."
)


class RunError(Exception):
    """cdgeo could not be started, or it failed. The message is for the user."""


def find_command(setting: str | None) -> list[str]:
    """Return the command that runs cdgeo: the user's setting, or else the one that wrote the plugin."""
    if setting:
        program = str(Path(setting.strip().strip('"')).expanduser())
        is_python = Path(program).name.lower().startswith("python")
        command = [program, "-m", "cdgeo"] if is_python else [program]
    else:
        command = json.loads(Path(__file__).with_name("command.json").read_text("utf-8"))
    if not shutil.which(command[0]):
        raise RunError(f"cdgeo was not found at {command[0]}. {INSTALL_HINT}")
    return command


def run_command(command: Sequence[str], working_directory: Path, feedback: Any) -> None:
    """Run `command` until it exits or is cancelled. `feedback` is a QgsProcessingFeedback."""
    with tempfile.TemporaryFile("w+", encoding="utf-8", errors="replace") as stdout_file:
        with _start_process(command, working_directory, stdout_file) as process:
            threading.Thread(target=_kill_on_cancel, args=(process, feedback), daemon=True).start()
            messages = _forward_messages(process.stderr or (), feedback)
        if feedback.isCanceled():
            return
        if process.returncode:
            raise RunError(_format_failure(process.returncode, messages, command[0]))
        stdout_file.seek(0)
        # The log would collapse runs of spaces, which align the columns.
        feedback.pushConsoleInfo(stdout_file.read().replace("  ", "\N{NO-BREAK SPACE}" * 2))


def _start_process(command: Sequence[str], working_directory: Path, stdout: Any) -> subprocess.Popen[str]:
    environment = {name: value for name, value in os.environ.items() if name not in QGIS_VARIABLES}
    try:
        return subprocess.Popen(
            command,
            cwd=working_directory,
            env={**environment, "PYTHONIOENCODING": "utf-8", "TERM": "dumb", "CDGEO_END_WITH_INPUT": "1"},
            stdin=subprocess.PIPE,  # closes if QGIS exits, which terminates cdgeo
            stdout=stdout,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except OSError as error:
        raise RunError(
            f"cdgeo could not be started at {command[0]} ({error.strerror}). {INSTALL_HINT}"
        ) from error


def _kill_on_cancel(process: subprocess.Popen[str], feedback: Any) -> None:
    """Kill `process` when the user cancels. After a graceful stop it would write an unfinished layout."""
    while not feedback.isCanceled():
        with suppress(subprocess.TimeoutExpired):
            process.wait(0.1)
            return
    with suppress(OSError):
        _kill_process_tree(process)


def _kill_process_tree(process: subprocess.Popen[str]) -> None:
    """Kill `process` and its descendants: cdgeo plots in a subprocess, and may run in a wrapper."""
    if sys.platform == "win32":
        command = ["taskkill", "/F", "/T", "/PID", str(process.pid)]
        try:
            subprocess.run(
                command, capture_output=True, check=False, creationflags=subprocess.CREATE_NO_WINDOW
            )
        finally:
            process.kill()
    else:
        os.killpg(process.pid, signal.SIGKILL)


def _forward_messages(lines: Iterable[str], feedback: Any) -> list[str]:
    """Forward `lines` to `feedback`, and return those that are neither progress nor warnings."""
    stage, other_lines = "", []
    for line in map(str.rstrip, lines):
        if line.startswith("Warning: "):
            feedback.pushWarning(line)
        elif progress := PROGRESS_PATTERN.fullmatch(line):
            if progress[1] != stage:
                stage = progress[1]
                feedback.setProgressText(stage)
            feedback.setProgress(float(progress[2]))
        else:
            other_lines.append(line)
            if not line.startswith("Error: "):
                feedback.pushInfo(line)
    return other_lines


def _format_failure(exit_code: int, lines: Sequence[str], program: str) -> str:
    text = "\n".join(lines)
    if error := re.search(r"^Error: (.*)", text, re.MULTILINE | re.DOTALL):
        return error[1]
    if re.search(r"No module named '?cdgeo", text):
        return f"cdgeo is not installed for {program}. {INSTALL_HINT}"
    return "\n".join([f"cdgeo stopped unexpectedly (exit code {exit_code}).", *lines[-1:]])
