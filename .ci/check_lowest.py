"""Install the lowest declared version of every dependency, and run a quick part of the tests with them.

This needs the package index. An argument names a folder to keep the environment in.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
TOOLS = ["hypothesis", "openpyxl", "pytest"]
# These meet every dependency: the readers, the writers and the command line.
TESTS = ["tests/site", "tests/export/test_formats.py", "tests/export/test_folder.py", "-k", "not any_bytes"]


def lowest_requirements() -> list[str]:
    """Return the dependencies, each held at its lower bound."""
    declared = tomllib.loads((CHECKOUT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    if unbounded := [line for line in declared if ">=" not in line and ";" not in line]:
        sys.exit(f"Give a lower bound in pyproject.toml for {', '.join(unbounded)}.")
    return [re.sub(">=", "==", line, count=1) for line in declared if ">=" in line.partition(";")[0]]


def main(folder: Path) -> None:
    venv.create(folder, with_pip=True)
    python = folder / "bin/python"
    install = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"]
    subprocess.run([*install, "--only-binary", ":all:", *lowest_requirements(), *TOOLS], check=True)
    # Kernels that another numba compiled are of no use here, and must not be left for it.
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels"), "PYTHONPATH": str(CHECKOUT)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [python, "-m", "pytest", "--quiet", "-p", "no:cacheprovider", *TESTS]
    sys.exit(subprocess.run(command, cwd=CHECKOUT, env=environment, check=False).returncode)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch).resolve())
