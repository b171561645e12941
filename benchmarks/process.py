"""Time whole cdgeo processes, against one that only loads the libraries and reads the site.

Usage: python benchmarks/process.py [help] [compile] [first] [design] [growth] [warning] [sweep]

Run it on an idle Linux or macOS machine. It exits with 1 if a metric misses its target.
"""

import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

SITE = str(Path(__file__).resolve().parents[1] / "data/tonopah.geojson")
CAMPUS = str(Path(__file__).resolve().with_name("campus.py"))
PAPER_METHOD_ARGUMENTS = ("--method", "reattachment")
BASELINE_SCRIPT = (
    "import sys, folium, geopandas, matplotlib.figure, numba, scipy.sparse.csgraph; "
    "geopandas.read_file(sys.argv[1]).to_crs(3857)"
)
MAX_MEMORY_MB = 500
SCALING_CASES = {  # the targets, roads and trees of a campus, and of one with ten times as many of one kind
    "targets": ((4, 0, 0), (40, 0, 0)),
    "obstacles": ((5, 0, 100), (5, 0, 2100)),
    "roads": ((5, 100, 0), (5, 1000, 0)),
}
BYTES_PER_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


class ProcessUsage(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    stdout: str
    stderr: str


def measure_process(
    *arguments: str, program: tuple[str, ...] = ("-m", "cdgeo"), **environment: str
) -> ProcessUsage:
    """Run cdgeo once, in a temporary directory."""
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    command = [sys.executable, *program, *arguments]
    with tempfile.TemporaryDirectory() as temporary_directory:
        stdout_path, stderr_path = Path(temporary_directory, "stdout"), Path(temporary_directory, "stderr")
        with stdout_path.open("w") as stdout, stderr_path.open("w") as stderr:
            start_time = time.perf_counter()
            process = subprocess.Popen(
                command, cwd=temporary_directory, env=variables | environment, stdout=stdout, stderr=stderr
            )
            _, status, resource_usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start_time
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            sys.exit(f"cdgeo {' '.join(arguments)} failed:\n{stderr_path.read_text()}")
        megabytes = resource_usage.ru_maxrss * BYTES_PER_RSS_UNIT / 1e6
        cpu_seconds = resource_usage.ru_utime + resource_usage.ru_stime
        return ProcessUsage(seconds, cpu_seconds, megabytes, stdout_path.read_text(), stderr_path.read_text())


def write_campus(path: Path, *sizes: int) -> Path:
    """Write a site in a subprocess, because this process's memory counts towards its children's peak."""
    measure_process(str(path), *map(str, sizes), program=(CAMPUS,))
    return path


def measure_median_run(repeats: int, *arguments: str) -> ProcessUsage:
    runs = {(usage := measure_process(*arguments)).seconds: usage for _ in range(repeats)}
    return runs[statistics.median_low(runs)]


def report_metric(name: str, value: float, *, minimum: float = -math.inf, maximum: float = math.inf) -> bool:
    passed = minimum <= value <= maximum
    target = f"at least {minimum:g}" if minimum > -math.inf else ""
    if maximum < math.inf:
        target = f"at most {maximum:g}"
    print(f"{'ok' if passed else 'SHORT':6}{name:58}{value:10,.2f}  {target}", flush=True)
    return passed


def report_usage(
    name: str, usage: ProcessUsage, *, max_seconds: float = math.inf, max_megabytes: float = math.inf
) -> list[bool]:
    return [
        report_metric(f"{name}, seconds", usage.seconds, maximum=max_seconds),
        report_metric(f"{name}, CPU seconds", usage.cpu_seconds),
        report_metric(f"{name}, peak MB", usage.megabytes, maximum=max_megabytes),
    ]


def benchmark_help() -> list[bool]:
    return report_usage("--help", measure_median_run(9, "--help"), max_seconds=0.3)


def benchmark_compilation() -> list[bool]:
    """Compare a run on an empty numba cache with the next. auto then compiles only what it adds."""
    results = []
    with tempfile.TemporaryDirectory() as cache_directory:
        for method, max_seconds in (("reattachment", 30), ("auto", math.inf)):
            command = ("design", SITE, "--method", method, "--restarts", "1")
            first, second = (measure_process(*command, NUMBA_CACHE_DIR=cache_directory) for _ in range(2))
            announced = "Compiling" in first.stderr and "Compiling" not in second.stderr
            compile_s = first.seconds - second.seconds
            results.append(report_metric(f"{method}, seconds compiling", compile_s, maximum=max_seconds))
            results.append(report_metric(f"{method}, only the first run says so", announced, minimum=1))
    return results


def report_against_baseline(
    name: str, site: str, usage: ProcessUsage, max_ratio: float, max_seconds: float = math.inf
) -> list[bool]:
    baseline = statistics.median(
        measure_process(site, program=("-c", BASELINE_SCRIPT)).seconds for _ in range(3)
    )
    return [
        *report_usage(name, usage, max_seconds=max_seconds, max_megabytes=MAX_MEMORY_MB),
        report_metric(
            f"{name}, over a baseline of {baseline:.1f} s", usage.seconds / baseline, maximum=max_ratio
        ),
    ]


def benchmark_first_run() -> list[bool]:
    with tempfile.TemporaryDirectory() as cache_directory:
        first, second = (measure_process("design", SITE, NUMBA_CACHE_DIR=cache_directory) for _ in range(2))
    announced = "Compiling" in first.stderr and "Compiling" not in second.stderr
    return [
        *report_against_baseline("first run", SITE, first, 9),
        report_metric("only it says so", announced, minimum=1),
    ]


def benchmark_design() -> list[bool]:
    with tempfile.TemporaryDirectory() as temporary_directory:
        campus = str(write_campus(Path(temporary_directory, "campus.geojson")))
        return [
            *report_usage(
                "Tonopah, reattachment",
                measure_median_run(5, "design", SITE, *PAPER_METHOD_ARGUMENTS),
                max_seconds=6,
                max_megabytes=600,
            ),
            *report_against_baseline(
                "Tonopah", SITE, measure_median_run(3, "design", SITE), 2, max_seconds=15
            ),
            *report_against_baseline("campus retrofit", campus, measure_median_run(3, "design", campus), 8),
        ]


def benchmark_scaling() -> list[bool]:
    results = []
    with tempfile.TemporaryDirectory() as temporary_directory:
        for kind, sizes in SCALING_CASES.items():
            sites = [
                write_campus(Path(temporary_directory, f"{kind}{i}.geojson"), *size)
                for i, size in enumerate(sizes)
            ]
            small, large = (measure_process("design", str(site)) for site in sites)
            results += report_usage(f"ten times the {kind}", large, max_megabytes=MAX_MEMORY_MB)
            time_ratio = large.seconds / small.seconds
            results.append(report_metric(f"ten times the {kind}, times as long", time_ratio, maximum=12))
    return results


def benchmark_warning_goal() -> list[bool]:
    results = []
    for aim_arguments in ((), ("--aim", "road")):
        name = " ".join(("--warning 90s", *aim_arguments))
        usage = measure_process("design", SITE, "--warning", "90s", *aim_arguments, "--json")
        goal_summary = json.loads(usage.stdout)
        budget = str(math.ceil(goal_summary["cost"]))
        budget_summary = json.loads(
            measure_process("design", SITE, "--budget", budget, *aim_arguments, "--json").stdout
        )
        results += [
            *report_usage(name, usage),
            report_metric(f"{name}, metres of road", goal_summary["length_m"], maximum=8100),
            report_metric(
                "design at that cost, seconds of warning", budget_summary["warning_s"], minimum=0.98 * 90
            ),
        ]
    return results


def benchmark_sweep() -> list[bool]:
    usage = measure_process("sweep", SITE, "--json")
    ratios = [point["cd_m"] / point["ceiling_m"] for point in json.loads(usage.stdout)["points"]]
    return [
        *report_usage("sweep", usage, max_seconds=60),
        report_metric("sweep, budgets with a layout", len(ratios), minimum=8),
        report_metric("sweep, median CD / ceiling", statistics.median(ratios)),
    ]


BENCHMARKS = {
    "help": benchmark_help,
    "compile": benchmark_compilation,
    "first": benchmark_first_run,
    "design": benchmark_design,
    "growth": benchmark_scaling,
    "warning": benchmark_warning_goal,
    "sweep": benchmark_sweep,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= BENCHMARKS.keys():
        sys.exit(__doc__)
    results = [passed for name in sys.argv[1:] or BENCHMARKS for passed in BENCHMARKS[name]()]
    sys.exit(not all(results))
