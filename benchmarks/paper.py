"""Rerun the experiments of Dey, Ruggerio, Vora and Ornik (arXiv 2311.15093) on generated instances.

Usage: python benchmarks/paper.py [iterations] [small] [seeds] [sampling] [tonopah] [ceiling]

Each prints a Markdown table. `tonopah` also draws docs/paper-tonopah.png. docs/paper.md compares the results
with the paper's.
"""

import math
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterable
from itertools import product
from pathlib import Path
from statistics import mean, median

import networkx as nx
import shapely
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import cdgeo
from cdgeo.graph import Instance, Result, grid, random_instance, solve

REPOSITORY_ROOT = Path(__file__).resolve().parents[1]
TIME_LIMITS_S = (0.03, 0.06, 0.12, 0.18)  # a thousandth of the paper's
TONOPAH_CELL_M = 25.28  # metres in one cell of the paper's grid
TONOPAH_BUDGET = 876.8  # the paper's, in cells


def print_table(header: str, rows: Iterable[Iterable[object]]) -> None:
    print(f"\n| {header} |\n|{' --- |' * (header.count('|') + 1)}")
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def generate_unbudgeted_instances(
    width: int, n_targets: int, count: int, *, triangulated: bool = True
) -> list[Instance]:
    instances = (random_instance(width, n_targets, triangulated=triangulated, seed=i) for i in range(count))
    return [instance._replace(budget=math.inf) for instance in instances]


def run_reattachment(instance: Instance, seed_tree: str, seed: int = 0) -> Result:
    return solve(*instance, method="reattachment", seed_tree=seed_tree, seed=seed)


def benchmark_iterations() -> None:
    """Print the mean number of reattachments from a random seed tree, with no budget."""

    def count_reattachments(width: int, n_targets: int) -> float:
        instances = generate_unbudgeted_instances(width, n_targets, 50)
        return float(mean(len(run_reattachment(case, "random").history) - 1 for case in instances))

    print_table(
        "Targets on 13 × 13 | Reattachments",
        ((n, count_reattachments(13, n)) for n in (2, 4, 6, 8, 10, 12, 14)),
    )
    print_table(
        "Grid width, 10 targets | Reattachments",
        ((w, count_reattachments(w, 10)) for w in (7, 10, 13, 16, 19, 22, 25)),
    )


def benchmark_small_grids() -> None:
    """Print the fraction of the optimum that one run reaches on square 4 × 4 grids with two targets."""
    from_mst, from_random, best_random = [], [], []
    for instance in generate_unbudgeted_instances(4, 2, 10, triangulated=False):
        optimum = solve(*instance, method="exact").cd
        runs = [run_reattachment(instance, "random", seed).cd / optimum for seed in range(250)]
        from_mst.append(run_reattachment(instance, "mst").cd / optimum)
        from_random.append(mean(runs))
        best_random.append(max(runs))
    rows = {"MST": from_mst, "Random, mean of 250": from_random, "Random, best of 250": best_random}
    print_table("Seed | Mean CD / optimum", ((name, mean(ratios)) for name, ratios in rows.items()))


def compare_scores(first: float, second: float) -> str:
    return "tie" if math.isclose(first, second) else "first" if first > second else "second"


def benchmark_seed_trees() -> None:
    """Print how often each seed tree gives the higher CD, on 250 instances of each size."""

    def count_wins(width: int, n_targets: int) -> list[object]:
        instances = enumerate(generate_unbudgeted_instances(width, n_targets, 250))
        count = Counter(
            compare_scores(run_reattachment(case, "mst").cd, run_reattachment(case, "random", i).cd)
            for i, case in instances
        )
        return [f"{width} × {width}", n_targets, count["first"], count["second"], count["tie"]]

    sizes = product((8, 11, 13), (2, 4, 7, 10))
    print_table("Grid | Targets | MST wins | Random wins | Ties", (count_wins(*size) for size in sizes))


def benchmark_sampling() -> None:
    """Compare reattachment with restarts against random trees, at equal time, on 50 instances."""
    instances = [random_instance(15, 8, seed=seed) for seed in range(50)]

    def count_wins(time_limit_s: float) -> list[object]:
        def compute_best_cd(instance: Instance, method: str) -> float:
            return solve(*instance, method=method, seed_tree="random", time_limit=time_limit_s).cd

        count = Counter(
            compare_scores(compute_best_cd(case, "reattachment"), compute_best_cd(case, "random"))
            for case in instances
        )
        return [time_limit_s, count["first"], count["second"], count["tie"]]

    print_table("Seconds | Reattachment wins | Sampling wins | Ties", map(count_wins, TIME_LIMITS_S))


def build_tonopah_instance() -> Instance:
    """Mask a grid to the bundled site. Lengths are in cells."""
    site = cdgeo.read_site(REPOSITORY_ROOT / "data/tonopah.geojson")
    area = site.boundary.union_all().difference(site.exclusions.union_all())
    west, south, east, north = area.bounds
    graph = grid(int((east - west) / TONOPAH_CELL_M) + 1, int((north - south) / TONOPAH_CELL_M) + 1)
    nodes = list(graph)
    points = shapely.points([(west + x * TONOPAH_CELL_M, south + y * TONOPAH_CELL_M) for x, y in nodes])
    shapely.prepare(area)
    usable = shapely.contains(area, points)
    graph.remove_nodes_from(node for node, keep in zip(nodes, usable, strict=True) if not keep)
    nodes, points = list(graph), points[usable]
    terminals = [*site.starts.geometry, *site.targets.geometry]
    start, *targets = (nodes[shapely.distance(terminal, points).argmin()] for terminal in terminals)
    return Instance(graph, start, targets, TONOPAH_BUDGET)


def benchmark_tonopah() -> None:
    """Compare one run from a random seed tree, random trees at equal time, and the method "auto"."""
    instance = build_tonopah_instance()
    print(f"\n{instance.graph}; budget {instance.budget:.1f}")
    run, seconds = time_solve(instance, method="reattachment", seed_tree="random")
    results = {
        f"Reattachment, {len(run.history) - 1} steps from CD {run.history[0].cd:.4g}": (run, seconds),
        "Random trees, equal time": time_solve(instance, method="random", time_limit=seconds),
        "Reattachment, 40 restarts": time_solve(
            instance, method="reattachment", seed_tree="random", restarts=40
        ),
        "1,000 random trees": time_solve(instance, method="random"),
        "auto": time_solve(instance),
    }
    best, _ = results["auto"]
    rows = (
        (name, result.cd, result.cd / best.ceiling, result.cost, duration_s)
        for name, (result, duration_s) in results.items()
    )
    print_table("Method | CD | CD / ceiling | Cost | Seconds", rows)
    steps = sorted({round(fraction * (len(run.history) - 1)) for fraction in (0, 1 / 3, 2 / 3, 1)})
    panels = {f"Step {step}" if step else "Seed": run.history[step] for step in steps} | {"auto": best}
    draw_trees(instance, panels).savefig(REPOSITORY_ROOT / "docs/paper-tonopah.png", dpi=90)


def time_solve(instance: Instance, **options: object) -> tuple[Result, float]:
    start_time = time.perf_counter()
    return solve(*instance, **options), time.perf_counter() - start_time


def draw_trees(instance: Instance, panels: dict[str, cdgeo.graph.Solution]) -> Figure:
    """Draw trees side by side: shared roads in black, and each target's dedicated approach in a colour."""
    figure = Figure(figsize=(2.7 * len(panels), 4.3), layout="constrained")
    for axes, (name, solution) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.scatter(*zip(*instance.graph, strict=True), s=1, color="0.92")
        routes = [nx.shortest_path(solution.tree, instance.start, target) for target in instance.targets]
        route_counts = Counter(node for route in routes for node in route)
        for index, route in enumerate(routes):
            edges = list(nx.utils.pairwise(route))
            colours = [f"C{index}" if route_counts[head] == 1 else "black" for _, head in edges]
            axes.add_collection(LineCollection(edges, colors=colours, linewidths=1))
            axes.plot(*route[-1], "s", color=f"C{index}", markeredgecolor="black", markersize=5)
        axes.plot(*instance.start, "o", color="white", markeredgecolor="black", markersize=6)
        axes.set(title=f"{name}: CD {solution.cd:.1f}, cost {solution.cost:.0f}", aspect="equal")
        axes.title.set_fontsize(10)
        axes.set_axis_off()
    return figure


def benchmark_upper_bound() -> None:
    """Print each method's CD over the upper bound on ten 15 × 15 grids with eight targets."""
    instances = [random_instance(15, 8, seed=seed) for seed in range(10)]
    methods = {
        "Reattachment, one run": {"method": "reattachment"},
        "Reattachment, 200 restarts": {"method": "reattachment", "restarts": 200},
        "auto": {},
    }

    def summarize_method(name: str) -> list[object]:
        results, seconds = zip(
            *(time_solve(instance, **methods[name]) for instance in instances), strict=True
        )
        ratios = [result.cd / result.ceiling for result in results]
        return [name, mean(ratios), min(ratios), median(seconds)]

    print_table("Method | Mean CD / ceiling | Least | Median seconds", map(summarize_method, methods))


if __name__ == "__main__":
    experiments = {
        "iterations": benchmark_iterations,
        "small": benchmark_small_grids,
        "seeds": benchmark_seed_trees,
        "sampling": benchmark_sampling,
        "tonopah": benchmark_tonopah,
        "ceiling": benchmark_upper_bound,
    }
    if set(sys.argv[1:]) - set(experiments):
        sys.exit(__doc__)
    warnings.simplefilter("ignore", cdgeo.CdgeoWarning)
    for method in ("auto", "random"):  # compile the kernels before any timed run
        solve(*random_instance(6, 3), method=method, restarts=1)
    for name in sys.argv[1:] or experiments:
        experiments[name]()
