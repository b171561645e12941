"""`cdgeo example`: write a bundled site."""

from pathlib import Path

import typer

from cdgeo.cli.options import OVERWRITE
from cdgeo.cli.shell import format_command
from cdgeo.cli.terminal import escape_controls, open_terminal
from cdgeo.errors import InputError

# Each example lists its site file, then any file of existing roads.
EXAMPLES = {
    "tonopah": ("tonopah.geojson", "tonopah_roads.geojson"),
    "depot": ("depot.geojson",),
    "campus": ("campus.geojson",),
    "prices": ("prices.toml",),
    "vehicle": ("vehicle.toml",),
}
SUGGESTED_OPTIONS = {"campus.geojson": ["--aim", "secured", "--warning", "10s"]}


def example(
    name: str = typer.Argument(
        "tonopah",
        metavar="NAME",
        help="tonopah, an open airfield; depot, a crowded compound; campus, a built site; prices; vehicle.",
    ),
    folder: Path = typer.Argument(Path(), metavar="DIR", help="Where to write it."),
    overwrite: bool = OVERWRITE,
) -> None:
    """Write a bundled site to try, or a file of figures to edit.

    \b
    Example:
      cdgeo example depot sites/
    """
    with open_terminal() as terminal:
        site, *roads = written_paths = _write_example(name, folder, overwrite)
        if site.suffix == ".toml":
            message = f"Wrote {site}. Its figures are placeholders: put in your own. Then:"
            commands = [["design", "SITE", f"--{site.stem}", str(site)]]
        else:
            message = f"Wrote {' and '.join(map(str, written_paths))}. Next:"
            commands = [["design", str(site), *SUGGESTED_OPTIONS.get(site.name, [])]]
            commands += [["evaluate", str(site), "--roads", str(path)] for path in roads]
        terminal.print_result(escape_controls(message))
        for command in commands:
            terminal.print_result(escape_controls(f"  {format_command(['cdgeo', *command])}"))


def _write_example(name: str, directory: Path, overwrite: bool) -> list[Path]:
    files = EXAMPLES.get(name.lower().removesuffix(".geojson").removesuffix(".toml"))
    if files is None:
        raise InputError(
            f"There is no example named {name!r}. Choose one of {', '.join(EXAMPLES)}. "
            "The directory comes after the name, as in `cdgeo example tonopah sites/`."
        )
    contents = {directory / file: (_find_data_directory() / file).read_bytes() for file in files}
    for path, content in contents.items():
        if path.exists() and not overwrite and path.read_bytes() != content:
            raise InputError(
                f"{path} exists and differs from the example. Use another directory, or add --overwrite."
            )
    directory.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
    return list(contents)


def _find_data_directory() -> Path:
    """Return the example data directory: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "data" if (package / "data").is_dir() else package.parent / "data"
