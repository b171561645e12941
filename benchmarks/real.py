"""Build real sites from OpenStreetMap, and design each with the default options.

Usage: python benchmarks/real.py [NAME[=EXTRACT] ...]

A site is downloaded unless an extract that contains it is given. The starts and targets were selected by a
script or a model, and imply nothing about the real site. The data is © OpenStreetMap contributors, under the
ODbL.
"""

import json
import sys
import tempfile
from pathlib import Path

from process import measure_process

SITES = {  # the boundary, the starts, and the targets
    "quito": (
        "way/31134072",
        "node/11140604007",
        "w31960446 w359884571 w1300967965 w31960549 w415932867 w31960336",
    ),
    "lima": (
        "relation/6252388",
        "node/1451726440",
        "r5723365 w131940663 r3610441 w134140811 w134068198 r3690423 w134140873 w424004980",
    ),
    "ronaldsway": ("way/60355828", "node/738450734", "w228640728 w473663936 w473663958 w828250236"),
    "nobles": (
        "way/765929809",
        "-4.505371,54.171352 -4.507888,54.172027 -4.508051,54.174042",
        "r1483642 w104794522 w104794549 w59392965 w104794554",
    ),
}


def benchmark_site(name: str, extract: str, *, with_roads: bool) -> str:
    """Design the site `name`, and return its row of the Markdown table."""
    boundary, starts, targets = SITES[name]
    source_arguments = [str(Path(extract).resolve()), "--boundary", boundary] if extract else [boundary]
    terminal_arguments = [f"--start={start}" for start in starts.split()]
    terminal_arguments += [f"--target={target}" for target in targets.split()]
    with tempfile.TemporaryDirectory() as temporary_directory:
        site = str(Path(temporary_directory, "site.geojson"))
        measure_process(
            "osm", *source_arguments, *terminal_arguments, *["--with-roads"] * with_roads, "-o", site
        )
        usage = measure_process("design", site, "--json")
    summary = json.loads(usage.stdout)
    existing_cd = f"{summary['before']['cd_m']:,.0f} m" if summary.get("before") else ""
    return (
        f"| {name}{', roads' * with_roads} | {existing_cd} | {summary['cd_m']:,.0f} m "
        f"| {summary['ceiling_m']:,.0f} m | {summary['offroad_s']:.1f} s "
        f"| {summary.get('closures', '')} | {usage.seconds:.1f} |"
    )


if __name__ == "__main__":
    extracts = dict(argument.partition("=")[::2] for argument in sys.argv[1:] or SITES)
    if not extracts.keys() <= SITES.keys():
        sys.exit(f"{__doc__}\nThe names are {', '.join(SITES)}.")
    print("| Site | Today | CD | Ceiling | Off road | Barriers | Seconds |\n|" + " --- |" * 7)
    for name, extract in extracts.items():
        for with_roads in (False, True):
            print(benchmark_site(name, extract, with_roads=with_roads), flush=True)
