"""Format shell commands that the user can paste."""

import re
import shlex
import sys
from collections.abc import Sequence


def format_command(arguments: Sequence[str], platform: str = sys.platform) -> str:
    """Join arguments for this system's shell. cmd.exe keeps single quotes, so Windows gets double ones."""
    return " ".join(map(_quote_for_windows, arguments)) if platform == "win32" else shlex.join(arguments)


def _quote_for_windows(argument: str) -> str:
    if re.fullmatch(r"[\w.:/\\=+-]+", argument):
        return argument
    # Backslashes are literal, except just before a quote.
    return '"' + re.sub(r'(\\*)("|\Z)', lambda match: 2 * match[0], argument) + '"'
