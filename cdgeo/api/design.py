"""Design a site's roads for a budget or for a required warning time."""

import math
from concurrent.futures import Executor
from typing import Any

import numpy as np

from cdgeo import units
from cdgeo.api.plan import Plan
from cdgeo.api.problem import (
    build_design_plan,
    build_problem,
    build_search_options,
    check_site,
    resolve_required_distances,
)
from cdgeo.api.settings import Settings, read_settings
from cdgeo.api.warm_start import PlanSource, apply_warm_start, finish_warm_start
from cdgeo.errors import NoLayoutError, emit_warning
from cdgeo.model.costs import is_within_budget
from cdgeo.optimization.pipeline import DesignResult, design_site
from cdgeo.option import document_options, list_options
from cdgeo.parallel.executors import share_large_arguments
from cdgeo.progress import ProgressCallback, StopLatch, ignore_progress
from cdgeo.site import Site


@document_options(list_options(Settings, "design"))
def design(
    site: Site,
    *,
    budget: units.Quantity | None = None,
    warning: units.Quantity | None = None,
    new_roads: bool = True,
    start_from: PlanSource | None = None,
    executor: Executor | None = None,
    progress: ProgressCallback = ignore_progress,
    **options: Any,
) -> Plan:
    """Design roads that maximise the warning time for `budget`, or minimise the cost of `warning`.

    Existing roads are reused, and closed where that increases the warning time. If the targets have a
    `response_s`, the minimum ratio of warning time to `response_s` is maximised. A quantity is a string such
    as ``"2500ft"``, or a number of metres, seconds or km/h. A raster is a path, or a list of paths.

    Parameters
    ----------
    site
        From `read_site`, `site_from_osm` or `Site`.
    start_from
        A saved or edited plan for this site, or the path of its design.gpkg. Its roads are the initial
        solution. New roads and closures whose `keep` is set are fixed, and count against the budget.
    executor
        Runs the restarts. The default is one thread per core. The result does not depend on it.
    progress
        Called with a stage's name and its completed fraction. If it returns True, the search stops and the
        best layout so far is returned.
    {options}

    Returns
    -------
    Plan
        The roads, with every metric computed from their geometry.

    Raises
    ------
    InputError
        If an option is invalid, or a target is unreachable.
    NoLayoutError
        If no layout satisfies `budget` and the rules, or achieves `warning`. The message gives a remedy.
    """
    settings = read_settings(
        "design", {"budget": budget, "warning": warning, "new_roads": new_roads, **options}
    )
    check_site(site)
    problem, stop_latch = build_problem(site, settings), StopLatch(progress)
    if start_from is not None:
        problem = apply_warm_start(problem, start_from)
    with share_large_arguments(executor) as shared_executor:
        search_options = build_search_options(settings, shared_executor, stop_latch)
        result = design_site(problem, settings.budget, search_options)
    if stop_latch.stopped:
        emit_warning("The search was stopped early. The result is the best layout found so far.")
    elif problem.objective.has_goal:
        _check_goal(result, settings)
    if start_from is not None:
        result = finish_warm_start(result, site)
    return build_design_plan(result, settings, stop_latch.stopped)


def _check_goal(result: DesignResult, settings: Settings) -> None:
    """Raise NoLayoutError, with the best value found, unless every target has its required warning."""
    problem, assessment = result.candidate.problem, result.assessment
    site, vehicle, required = (
        problem.site,
        problem.vehicle,
        resolve_required_distances(problem.site, settings),
    )
    achieved, metric_name = vehicle.to_metres(assessment.network.on_road_s), "warning"
    cost, advice = result.candidate.road_cost, "New roads or a larger --max-detour may help."
    if problem.objective.offroad_first:
        achieved, metric_name = (
            vehicle.to_metres(assessment.network.offroad.warning_time_s),
            "off-road warning",
        )
    elif problem.optimizes_secured:
        achieved, metric_name = vehicle.to_metres(assessment.secured_s), "secured warning"
        cost, advice = result.total_cost, "`cdgeo sweep --aim secured` shows what can be had."
    elif (distances := assessment.measured.metrics.warning_distance_m).min() < problem.min_warning_distance_m:
        achieved, required = distances, np.full(len(distances), problem.min_warning_distance_m)
        vehicle = vehicle.with_constant_speed()
    critical = int(np.argmin(achieved / required))
    cost_text = settings.effective_prices.format_cost(math.ceil(cost))
    if achieved[critical] >= required[critical]:
        if problem.optimizes_secured and not is_within_budget(cost, result.budget + problem.committed_cost):
            raise NoLayoutError(
                f"The cheapest plan found that secures this warning time costs {cost_text}, which is over "
                "the budget. Raise --budget, or omit --warning to maximise the warning time within it."
            )
        return
    achieved_text = f"{math.floor(10 * vehicle.to_seconds(achieved[critical])) / 10:g} s"
    required_text = f"{vehicle.to_seconds(required[critical]):.4g} s"
    if metric_name == "warning" and not vehicle.uses_max_acceleration:
        achieved_text += f" ({math.floor(achieved[critical]):,} m)"
        required_text += f" ({required[critical]:,.0f} m)"
    raise NoLayoutError(
        f"No layout was found that gives every target the requested {metric_name} time. "
        f"The best layout gives {site.targets['name'].iloc[critical]!r} {achieved_text} "
        f"of the required {required_text}, at a cost of {cost_text}. "
        f"{result.binding_constraint.advice if result.binding_constraint else advice}"
    )
