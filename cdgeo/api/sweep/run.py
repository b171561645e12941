"""Compute warning time against cost, over a range of budgets and detour limits."""

from __future__ import annotations  # so that inspect.signature works without the plotting libraries

import math
import os
from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from cdgeo import units
from cdgeo.api.plan import Plan
from cdgeo.api.problem import build_design_plan, build_problem, build_search_options, check_site
from cdgeo.api.settings import Settings, read_settings
from cdgeo.api.sweep.checkpoint import open_checkpoint
from cdgeo.api.sweep.searches import SweepPoint, SweepRunner
from cdgeo.api.sweep.secured import BUILT_SITE_BUDGETS, run_secured_sweep
from cdgeo.arrays import ROUNDING_TOLERANCE
from cdgeo.errors import CdgeoError, NoLayoutError, emit_warning
from cdgeo.model.costs import Budget
from cdgeo.optimization.bounds.offroad_distance import compute_offroad_bound
from cdgeo.optimization.pipeline import DesignResult, PrecomputedSearch, design_site
from cdgeo.optimization.preprocessing import preprocess_problem
from cdgeo.option import document_options, list_options
from cdgeo.parallel.executors import share_large_arguments
from cdgeo.progress import ProgressCallback, StopLatch, ignore_progress
from cdgeo.site import Site

if TYPE_CHECKING:
    import folium
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """The best layout found for each budget and detour limit.

    Attributes
    ----------
    table
        A row for each layout, by detour limit and then budget: `budget`, `cost`, `cd_m`, `warning_s`,
        `ceiling_m`, the worst `detour`, its limit `max_detour`, `offroad_s`, `total_cost`, `flat_out_s`
        and `arrival_kmh`.
        docs/outputs.md lists the extra columns for unequal `response_s`, prices and the aim "secured".
    plans
        The `Plan` of each row.
    complete
        False if the sweep was stopped early.
    """

    table: pd.DataFrame
    plans: list[Plan]
    complete: bool

    def plot(self, ax: Axes | None = None) -> Axes:
        """Plot warning time against cost, with the upper bound."""
        from cdgeo.export.plots.chart import draw_sweep

        return draw_sweep(self.table, self.plans[0].layers, ax)

    def explore(self, *, basemap: str | None = None) -> folium.Map:
        """Return a map that switches between the layouts. `basemap` is as for `Plan.explore`."""
        from cdgeo.export.webmap.chart import build_sweep_map

        return build_sweep_map(self.table, [plan.layers for plan in self.plans], basemap=basemap)

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, basemap: str | None = None
    ) -> list[Path]:
        """Write the table, the chart, the map and one GeoPackage of every layout, and return their paths.

        Raises
        ------
        InputError
            If results exist and `overwrite` is false, or the directory is not writable.
        """
        from cdgeo.export.sweep import save_sweep

        plan_layers = [plan.layers for plan in self.plans]
        return save_sweep(self.table, plan_layers, folder, overwrite=overwrite, basemap=basemap)

    def __repr__(self) -> str:
        return f"<Sweep of {len(self.plans)} layouts>\n{self.table.round(2)}"


@document_options(list_options(Settings, "sweep"))
def sweep(
    site: Site,
    *,
    budgets: Iterable[units.Quantity] | str | None = None,
    detours: Iterable[units.Quantity | None] | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: ProgressCallback = ignore_progress,
    **options: Any,
) -> Sweep:
    """Design a site's roads for several budgets, and optionally several detour limits.

    The mesh is computed once. CD never decreases with a larger budget or detour limit. With the aim
    "secured", the secured warning time never decreases with the budget, and the first row is the existing
    road network. A point with no layout is skipped, with a warning. `restarts` and `time_limit` apply to
    each point.

    Parameters
    ----------
    site
        From `read_site`, `site_from_osm` or `Site`.
    checkpoint
        A file that stores each finished point. Points that it holds for this site and these options are
        not searched again, and the result equals that of an uninterrupted sweep.
    executor
        Runs the searches. The default is one thread per core. The result does not depend on it.
    progress
        As for `design`. If it returns True, the points finished so far are returned.
    {options}

    Returns
    -------
    Sweep
        The table and each layout.

    Raises
    ------
    InputError
        If an option or the checkpoint is invalid, or a target is unreachable.
    NoLayoutError
        If no budget has a layout.
    CdgeoError
        If the sweep was stopped before any point was finished.
    """
    settings = read_settings("sweep", {"budgets": budgets, "detours": detours, **options})
    check_site(site)
    store, site, settings = open_checkpoint(checkpoint, site, settings)
    problem, stop_latch = build_problem(site, settings), StopLatch(progress)
    search_options = build_search_options(settings, None, stop_latch)

    preprocessed = preprocess_problem(problem, search_options)
    detour_limits = settings.detours or [preprocessed.rules.max_detour]
    problems_by_detour = {limit or math.inf: preprocessed.with_max_detour(limit) for limit in detour_limits}
    requested_budgets = [budget.to_road_units(problem.prices) for budget in settings.budgets]
    cheapest_cost = preprocessed.cheapest_new_layout.cost
    if problem.optimizes_secured:
        if preprocessed.existing_network and "budgets" not in settings.given:
            requested_budgets = list(map(Budget.parse, BUILT_SITE_BUDGETS))
        budgets_m = sorted({budget.to_metres(cheapest_cost) for budget in requested_budgets})
        with share_large_arguments(executor) as shared_executor:
            search_options = replace(search_options, executor=shared_executor)
            results = run_secured_sweep(problem, problems_by_detour, budgets_m, store, search_options)
    else:
        budgets_m = store.resolve_budgets(requested_budgets, cheapest_cost)
        points = {SweepPoint(limit, budget) for limit in problems_by_detour for budget in budgets_m}
        runner = SweepRunner(problem, problems_by_detour, store, search_options, stop_latch)
        runner.search_points(sorted(points), executor)
        results = _collect_results(runner)
    plans = {point: build_design_plan(result, settings) for point, result in results.items()}
    return Sweep(_build_table(plans), list(plans.values()), complete=not stop_latch.stopped)


def _collect_results(runner: SweepRunner) -> dict[SweepPoint, DesignResult]:
    """Run the rest of the pipeline on the best layout for each searched point."""
    problem, problems_by_detour = runner.problem, runner.problems_by_detour
    points = sorted({point for point, _ in runner.results} | runner.failures.keys())
    if not points:
        raise CdgeoError("The sweep was stopped before any point was finished.")
    results: dict[SweepPoint, DesignResult] = {}
    offroad_bound_m = compute_offroad_bound(problems_by_detour[points[0].max_detour])
    for index, point in enumerate(points):
        previous = [
            other
            for other_point, other in results.items()
            if point.is_feasible(other_point.max_detour, other.candidate.road_cost)
        ]
        min_score = max((other.candidate.distance_score for other in previous), default=0.0)
        layout = runner.find_best_layout(point, min_score - ROUNDING_TOLERANCE)
        if layout is None and problem.site.roads.empty:
            continue
        progress = partial(_report_point_progress, runner.stop_latch, index / len(points))
        search_options = replace(runner.options, progress=progress)
        with suppress(NoLayoutError):
            searched = PrecomputedSearch(problems_by_detour[point.max_detour], layout, offroad_bound_m)
            result = design_site(problem, Budget(point.budget, is_multiple=False), search_options, searched)
            # Keep a previous point's plan, unless the new one has at least its CD and objective value.
            candidates = [
                other for other in [result, *previous] if other.candidate.distance_score >= min_score
            ]
            best = max(candidates, key=lambda other: other.candidate.objective_value)
            results[point] = replace(best, budget=result.budget, upper_bound=result.upper_bound)
    if not results:
        raise runner.failures[points[-1]]
    for point in points:
        if point not in results:
            reason = runner.failures.get(point, "")
            emit_warning(f"The budget of {point.budget:,.0f} m is skipped. {reason}")
    return results


def _report_point_progress(progress: ProgressCallback, fraction: float, *_: object) -> bool | None:
    """Report every stage of one point as "Measuring", at the `fraction` of points that are finished."""
    return progress("Measuring", fraction)


def _build_table(plans: dict[SweepPoint, Plan]) -> pd.DataFrame:
    metric_names = ("budget", "cost", "cd_m", "warning_s", "ceiling_m")
    rows = [
        {name: plan.summary[name] for name in metric_names}
        | {"detour": plan.targets["detour"].max(), "max_detour": point.max_detour, "offroad_s": plan.offroad}
        | {"weighted_cd_m": plan.summary.get("weighted_cd_m")}
        | {"total_cost": plan.total_cost, "price": plan.price}
        | {name: plan.summary[name] for name in ("flat_out_s", "arrival_kmh")}
        | (_collect_secured_metrics(plan) if plan.summary["aim"] == "secured" else {})
        for point, plan in plans.items()
    ]
    table = pd.DataFrame(rows, dtype=float).replace(math.inf, math.nan)
    return table.drop(columns=[name for name in ("weighted_cd_m", "price") if table[name].isna().all()])


def _collect_secured_metrics(plan: Plan) -> dict[str, float]:
    works = plan.works
    return {
        "secured_s": plan.secured,
        "works_cost": works["cost"].sum(),
        "new_m": works["quantity"][works["kind"] == "road"].sum(),
        "closures": (works["unit"] == "each").sum(),
        "barrier_line_m": plan.summary["barrier_line_m"],
    }
