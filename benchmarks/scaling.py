"""Show how the time and memory of `cdgeo.graph.solve` grow with nodes and targets.

Usage: python benchmarks/scaling.py

Each case runs in a process of its own, on a triangulated grid with random targets and a budget of twice
the cheapest network. Memory is that process's peak, with the networkx graph. Run it on an idle Linux or
macOS machine. It exits with 1 if a metric misses its target.
"""

import math
import multiprocessing
import random
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

from cdgeo.graph import grid, random_instance, solve
from cdgeo.graph.bounds.steiner import find_cheapest_tree
from cdgeo.graph.convert import build_edge_list, to_problem

CASES = [(5_000, 5), (50_000, 5), (500_000, 5), (50_000, 50)]  # nodes, targets
BYTES_PER_RSS_UNIT = 1 if sys.platform == "darwin" else 1024


class ScalingMetrics(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    upper_bound_ratio: float


def compile_kernels() -> None:
    solve(*random_instance(6, 3), restarts=1)


def measure_case(n_nodes: int, n_targets: int) -> ScalingMetrics:
    """Solve one case. Targets have the same relative positions for any `n_nodes`."""
    compile_kernels()
    width, rng = round(math.sqrt(n_nodes / 2)), random.Random(0)
    graph, start = grid(width, width), (0, width // 2)
    positions = rng.sample([(x / 40, y / 40) for x in range(1, 40) for y in range(40)], n_targets)
    targets = [(int(x * width), int(y * width)) for x, y in positions]
    budget = 2 * find_cheapest_tree(to_problem(build_edge_list(graph), start, targets, "weight", None)).cost
    start_time, cpu_start_time = time.perf_counter(), time.process_time()
    result = solve(graph, start, targets, budget)
    seconds, cpu_seconds = time.perf_counter() - start_time, time.process_time() - cpu_start_time
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * BYTES_PER_RSS_UNIT
    return ScalingMetrics(seconds, cpu_seconds, peak_bytes / 1e6, result.cd / result.ceiling)


def main() -> int:
    metrics = {}
    print("| Nodes | Targets | Seconds | CPU seconds | Peak MB | CD / ceiling |\n|" + " --- |" * 6)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        pool.submit(compile_kernels).result()
        for case in CASES:
            metrics[case] = pool.submit(measure_case, *case).result()
            print(
                "| {:,} | {} | {:.1f} | {:.1f} | {:.0f} | {:.3f} |".format(*case, *metrics[case]), flush=True
            )
    small, middle, large, crowded = metrics.values()
    checks = [
        ("Time, 50,000 nodes over 5,000", middle.seconds / small.seconds, 15),
        ("Time, 500,000 nodes over 50,000", large.seconds / middle.seconds, 15),
        ("Peak MB, 500,000 nodes", large.megabytes, 1500),
        ("Seconds, 50 targets", crowded.seconds, 60),
    ]
    for name, value, maximum in checks:
        print(f"{'ok   ' if value <= maximum else 'SHORT'} {name}: {value:.1f} (at most {maximum})")
    return any(value > maximum for _, value, maximum in checks)


if __name__ == "__main__":
    sys.exit(main())
