"""Install cdgeo outside the checkout, from a built wheel and from a git URL, and design a site with each.

The git URL installs the last commit. This needs the package index and a few minutes.
"""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
OUTPUTS = {"design.gpkg", "roads.geojson", "map.html", "plan.png", "works.csv", "summary.json"}


def run(folder: Path, *command: str | Path) -> None:
    print("$", *command, flush=True)
    subprocess.run(command, cwd=folder, check=True)


def try_source(source: str | Path, scripts: Path, folder: Path) -> None:
    folder.mkdir()
    run(folder, scripts / "pip", "install", "--quiet", source)
    version = subprocess.check_output([scripts / "cdgeo", "--version"], text=True)
    commit = subprocess.check_output(["git", "rev-parse", "--short=7", "HEAD"], cwd=CHECKOUT, text=True)
    if commit.strip() not in version:
        sys.exit(f"The version from {source} does not name its commit: {version}")
    run(folder, scripts / "cdgeo", "example")
    run(folder, scripts / "cdgeo", "example", "depot")
    run(folder, scripts / "cdgeo", "design", "tonopah.geojson", "--method", "reattachment", "--quiet")
    run(folder, scripts / "cdgeo", "qgis-plugin")
    if missing := OUTPUTS - {path.name for path in (folder / "tonopah_design").iterdir()}:
        sys.exit(f"The design from {source} lacks {', '.join(sorted(missing))}.")
    run(folder, scripts / "pip", "uninstall", "--quiet", "--yes", "cdgeo")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        run(scratch, sys.executable, "-m", "build", "--outdir", scratch, CHECKOUT)  # by way of the sdist
        venv.create(scratch / "env", with_pip=True)
        try_source(next(scratch.glob("*.whl")), scratch / "env/bin", scratch / "wheel")
        try_source(f"git+{CHECKOUT.as_uri()}", scratch / "env/bin", scratch / "git")
    print("Both installs work.")


if __name__ == "__main__":
    main()
