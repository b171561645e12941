"""Add a layout's new roads to the existing network, unless closures alone perform as well."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from cdgeo.arrays import Geometries, Mask
from cdgeo.assessment.entry_points import with_entry_points
from cdgeo.errors import NoLayoutError, emit_warning
from cdgeo.model.costs import is_within_budget
from cdgeo.model.objective import Objective
from cdgeo.network.gaps import describe_unreachable
from cdgeo.network.model import (
    NODE_TOLERANCE_M,
    TOLERANCE_M,
    RoadNetwork,
    build_exact_network,
    build_road_network,
    is_coincident,
)
from cdgeo.network.snapped_network import SnappedNetwork, snap_points
from cdgeo.optimization.candidate import CandidatePlan
from cdgeo.optimization.layout import RoadLayout
from cdgeo.optimization.preprocessing import PreprocessedProblem
from cdgeo.optimization.problem import DesignProblem
from cdgeo.optimization.retrofit.closures import build_closure_problem, close_roads
from cdgeo.optimization.retrofit.verify import is_valid_retrofit
from cdgeo.parallel.runner import SearchOptions
from cdgeo.site.model import collect_destinations

MIN_NEW_ROAD_GAIN = 1.01  # required ratio of the objective value to that of closures alone


def build_initial_layout(
    preprocessed: PreprocessedProblem, closures_plan: CandidatePlan | None
) -> RoadLayout | None:
    """Return a warm start: the routes of a saved plan, or else those of `closures_plan`."""
    if preprocessed.solver is None:
        if preprocessed.problem.warm_start_routes:
            emit_warning(
                f"The method {preprocessed.problem.method} does not support a warm start, "
                "and uses only the kept parts of the plan."
            )
        return None
    if routes := preprocessed.problem.warm_start_routes:
        needs_road = np.append(np.ones(len(preprocessed.site.targets), bool), preprocessed.place_needs_road)
        if layout := preprocessed.solver.convert_saved_routes(routes, needs_road):
            return layout
        emit_warning(
            "The saved plan's routes violate a rule or miss a door, so they are not used as a warm start."
        )
    if closures_plan is None:
        return None
    lines = closures_plan.measured.orient_lines_outward()
    return preprocessed.solver.convert_existing_roads(lines[closures_plan.measured.find_route_edges()])


def build_plan(
    problem: DesignProblem,
    objective: Objective,
    preprocessed: PreprocessedProblem,
    layout: RoadLayout,
    options: SearchOptions,
) -> CandidatePlan | None:
    """Apply `layout` to the site, select closures for `objective`, and measure. Return None if invalid."""
    if preprocessed.existing_network is None:
        return CandidatePlan(problem, preprocessed.measure_layout(layout), layout)
    existing, target_count = preprocessed.existing_network, len(problem.target_weights)
    needs_road = np.append(np.ones(target_count, bool), preprocessed.place_needs_road)
    layout_starts = shapely.points(layout.starts)
    ends = shapely.points(existing.network.xy[existing.destination_nodes])
    ends[needs_road] = shapely.points(layout.targets)
    in_layout = shapely.dwithin(layout_starts, shapely.multilinestrings(layout.lines), NODE_TOLERANCE_M)
    starts = np.where(in_layout, layout_starts, shapely.points(existing.network.xy[existing.starts]))
    has_road = in_layout | (existing.starts >= 0)

    def build_retrofit(lines: Geometries, is_new: Mask) -> CandidatePlan:
        network = _merge_networks(existing.network, lines, is_new)
        snapped = with_entry_points(snap_points(network, problem.site, starts, has_road, ends), problem.site)
        tree = (snapped.network.new | is_coincident(snapped.network.lines, lines)) & ~snapped.closed
        subproblem = build_closure_problem(problem, objective, snapped, tree, np.full(target_count, math.inf))
        return close_roads(problem, subproblem, tree, layout, options)

    plan = build_retrofit(layout.lines, ~layout.existing)
    snapped = plan.measured.snapped
    roads, used = snapped.network, plan.measured.find_route_edges(snapped.destination_nodes[needs_road])
    if (roads.new & ~used).any():  # drop the unused new roads
        trimmed = build_retrofit(roads.lines[used], roads.new[used])
        is_affordable = is_within_budget(trimmed.road_cost, problem.budget)  # it may reuse more existing road
        if is_affordable and trimmed.score >= plan.score - NODE_TOLERANCE_M:
            plan = trimmed
    return plan if is_valid_retrofit(plan, preprocessed) else None


def select_best_plan(
    problem: DesignProblem,
    existing: SnappedNetwork | None,
    new_roads_plan: CandidatePlan | None,
    closures_plan: CandidatePlan | None,
) -> CandidatePlan:
    """Return `new_roads_plan`, unless `closures_plan` performs as well."""
    if new_roads_plan and closures_plan:
        margin = 1.0 if problem.objective.has_goal else MIN_NEW_ROAD_GAIN
        has_margin = new_roads_plan.objective_value > margin * closures_plan.objective_value
        if has_margin and new_roads_plan.is_better_than(closures_plan):
            return new_roads_plan
    if closures_plan:
        return closures_plan
    if new_roads_plan is None:
        unreached = existing and describe_unreachable(problem.site, existing)
        raise NoLayoutError(
            f"No layout fits the budget and the rules, and the existing roads are insufficient. {unreached}"
        )
    if existing and len(problem.site.roads) > len(problem.kept_roads):
        names = collect_destinations(problem.site)["name"]
        unreached_names = ", ".join(map(repr, names[~existing.is_destination_reachable]))
        emit_warning(f"No existing road reaches {unreached_names}, so there is no baseline warning distance.")
    return new_roads_plan


def _merge_networks(network: RoadNetwork, lines: Geometries, is_new: Mask) -> RoadNetwork:
    """Node the new `lines` with `network`, as `evaluate` does when it reads the result."""
    ends = shapely.points(build_exact_network(lines[~is_new]).xy)
    existing = network.split_at_points(ends)[0].to_frame()
    roads = build_road_network(
        pd.concat([existing, build_exact_network(lines[is_new]).to_frame()], ignore_index=True)
    )
    # A link across a gap to an existing road lies within the new road's width, so it has no cost.
    is_link = (shapely.length(roads.lines) <= TOLERANCE_M) & ~is_coincident(roads.lines, lines[is_new])
    return replace(roads, new=roads.new & ~is_link)
