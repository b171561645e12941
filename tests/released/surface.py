"""Everything that users' programs can depend on, as a set of lines that can be compared between versions.

`python -m tests.released.surface DIRECTORY` records a release: the names that its manual shows, and
the files that it writes.
"""

import contextlib
import dataclasses
import inspect
import json
import re
import shutil
import sys
import tempfile
import warnings
import zipfile
from configparser import ConfigParser
from pathlib import Path

import pyogrio
import typer
from typer.testing import CliRunner

import cdgeo
from cdgeo.cli import app
from tests import tiny

# Each keyword that `design` and `sweep` take through **options, with a value that it accepts.
OPTIONS = {
    "rules": cdgeo.RoadRules(standoff=5),
    "speed": "40km/h",
    "offroad_speed": "20km/h",
    "aim": "both",
    "dem": "dem.tif",
    "cost_raster": "cost.tif",
    "mask": "mask.tif",
    "reuse_cost": 0.2,
    "method": "auto",
    "cell": 20,
    "mesh": "triangulated",
    "seed": 1,
    "restarts": 1,
    "time_limit": None,
    "out_crs": tiny.CRS,
}


def list_python_names():
    for module in (cdgeo, cdgeo.graph):
        for name in module.__all__:
            yield from _describe_object(f"{module.__name__}.{name}", getattr(module, name))
    graph, start, targets, budget = cdgeo.graph.random_instance(3, 2)
    for value in (tiny.build_site(), cdgeo.graph.solve(graph, start, targets, budget, method="reattachment")):
        yield from (f"{type(value).__name__}().{name}" for name in vars(value) if name[0] != "_")


def _describe_object(name, value):
    yield name
    if inspect.isclass(value):
        yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-1])
        fields = (
            [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        for member in {*fields, *vars(value)}:
            if member[0] != "_":
                yield from _describe_object(f"{name}.{member}", getattr(value, member, None))
    if inspect.isfunction(value) or value in (cdgeo.Site, cdgeo.RoadRules, cdgeo.graph.Instance):
        for position, parameter in enumerate(inspect.signature(value).parameters.values()):
            yield f"{name}({parameter.name}=)"
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"{name}({parameter.name}) is argument {position}"
            if parameter.default is not parameter.empty:
                yield f"{name}({parameter.name}) is optional"


def list_commands():
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
        yield from (f"cdgeo {name} argument {n}: {each.metavar}" for n, each in enumerate(arguments))
        for option in (parameter for parameter in command.params if parameter not in arguments):
            for flag in option.opts:
                yield f"cdgeo {name} {flag}{'' if option.is_flag else ' VALUE'}"
                yield from [f"cdgeo {name} {flag} may be repeated"] * option.multiple
    plugin = ConfigParser(interpolation=None)
    with tempfile.TemporaryDirectory() as temporary_directory:
        CliRunner().invoke(app, ["qgis-plugin", "-o", temporary_directory], catch_exceptions=False)
        with zipfile.ZipFile(Path(temporary_directory, "cdgeo.zip")) as archive:
            plugin.read_string(archive.read("cdgeo_qgis/parameters.ini").decode())
    yield from (f"QGIS parameter {name}" for name in plugin.sections())


def list_outputs():
    """Run each kind of job on the tiny site's files in the working directory, and list what they write."""
    bare, built = tiny.build_site(response_s=[10, 5, 10]), tiny.build_site(with_roads=True)
    cdgeo.design(bare, budget="1.5x", **OPTIONS).save("design", formats=["shp", "kml", "dxf"])
    cdgeo.design(built, budget="1x", **tiny.QUICK).save("retrofit")
    cdgeo.design(built, new_roads=False).save("closures")
    cdgeo.evaluate(built).save("evaluation")
    cdgeo.sweep(bare, budgets="1.5x", **OPTIONS).save("sweep")
    for directory in map(Path, ("design", "retrofit", "closures", "evaluation", "sweep")):
        for path in directory.rglob("*.*"):
            yield path.as_posix()
            yield from (f"{path.as_posix()}: {part}" for part in _list_file_parts(path))


def _list_file_parts(path):
    if path.name == "summary.json":
        return _list_keys(json.loads(path.read_text("utf-8")))
    if path.suffix == ".csv":
        return path.read_text().splitlines()[0].split(",")
    if path.suffix not in (".gpkg", ".geojson", ".shp"):
        return []
    layers = [name for name, geometry in pyogrio.list_layers(path) if geometry]
    return [
        *layers,
        *(f"{n}.{field}" for n in layers for field in pyogrio.read_info(path, layer=n)["fields"]),
    ]


def _list_keys(value, prefix=""):
    for key, inner in value.items() if isinstance(value, dict) else ():
        yield prefix + key
        yield from _list_keys(inner[0] if isinstance(inner, list) and inner else inner, f"{prefix}{key}.")


def select_documented(lines, manual):
    """Drop the Python names that the code in the Markdown text `manual` does not show."""
    code = " ".join(re.findall(r"```.*?```|`.*?`", manual, re.DOTALL))

    def is_documented(line):
        if not (match := re.match(r"(?:cdgeo|\w+\(\))\.\S+", line)):
            return True
        name = re.sub(r"\(\w.*", "", match[0]).rpartition(".")[
            2
        ]  # a function's docstring shows its parameters
        is_internal = re.search(r"\(self| is a (?!.*(Error|Exception|Warning|Solution))", line)
        return not is_internal and re.search(rf"[.`]{name}\b", code) is not None

    return sorted(filter(is_documented, lines))


def record_release(directory):
    """Write the surface, and stored files of each kind, into a directory."""
    directory.mkdir()
    checkout = Path(__file__).parents[2]
    manual = "".join(
        page.read_text("utf-8") for page in [checkout / "README.md", *checkout.glob("docs/*.md")]
    )
    with tempfile.TemporaryDirectory() as temporary_directory, contextlib.chdir(temporary_directory):
        tiny.write_inputs(Path())
        lines = {*list_python_names(), *list_commands(), *list_outputs()}
        (directory / "surface.txt").write_text(
            "".join(f"{line}\n" for line in select_documented(lines, manual))
        )
        shutil.copy("site.geojson", directory)
        site = cdgeo.read_site("site.geojson", roads="roads.geojson")
        cdgeo.design(site, budget="1x", **tiny.QUICK).save("stored", formats=["kml"])
        (directory / "design").mkdir()
        for name in ("design.gpkg", "summary.json", "design.kml"):  # the pictures are never read again
            shutil.copy(Path("stored", name), directory / "design")
        site = cdgeo.read_site("site.geojson")
        swept = cdgeo.sweep(site, budgets="1.3x,2x", checkpoint=directory / "sweep.checkpoint", **tiny.QUICK)
        swept.table.to_csv(directory / "sweep.csv", index=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record_release(Path(sys.argv[1]).absolute())
