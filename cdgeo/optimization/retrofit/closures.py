"""Closure optimization on the existing network, with or without new roads."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats, Mask
from cdgeo.assessment.entry_points import with_entry_points
from cdgeo.errors import InputError
from cdgeo.model.objective import Objective
from cdgeo.network.gaps import describe_unreachable
from cdgeo.network.measured import MeasuredNetwork, compute_road_profile, measure_network
from cdgeo.network.model import NODE_TOLERANCE_M
from cdgeo.network.snapped_network import SnappedNetwork
from cdgeo.optimization.candidate import CandidatePlan
from cdgeo.optimization.closures.best_tree import find_best_tree
from cdgeo.optimization.closures.closure_graph import build_closure_graph
from cdgeo.optimization.closures.placement import add_separation_closures
from cdgeo.optimization.closures.selection import ClosureProblem
from cdgeo.optimization.layout import RoadLayout
from cdgeo.optimization.problem import DesignProblem
from cdgeo.parallel.runner import SearchOptions


class ExistingNetwork(NamedTuple):
    """The existing road network, its best closures-only plan, and the upper bound for such plans."""

    measured: MeasuredNetwork  # with vehicles entering only at the starts
    closures_plan: CandidatePlan
    upper_bound: float


def optimize_closures(
    problem: DesignProblem, snapped: SnappedNetwork | None, options: SearchOptions
) -> ExistingNetwork | None:
    """Select closures on `snapped`. Return None if it is None or a destination is unreachable."""
    if snapped is None:
        return None
    if unreached := describe_unreachable(problem.site, snapped):
        if problem.allow_new_roads:
            return None
        raise InputError(f"{unreached} Without --no-new-roads, cdgeo can build the missing road.")
    snapped = with_entry_points(snapped, problem.site)
    measured = measure_network(replace(snapped, entry_nodes=snapped.entry_nodes[:0]), problem.terrain)
    max_route_m = np.full(len(problem.target_weights), math.inf)
    if problem.rules.max_detour:
        max_route_m = measured.metrics.route_length_m * problem.rules.max_detour + NODE_TOLERANCE_M / 1000
    # The budget, converted to the cost that the reused roads would have as new roads.
    budget = problem.budget / problem.reuse_cost if problem.reuse_cost else math.inf
    tree, upper_bound = find_best_tree(
        measured, problem.target_weights, max_route_m, budget, problem.method, options.scale_time_limit(0.5)
    )
    # Routes outside `tree` might exceed the budget, and the paper's methods must keep their own tree.
    useful_cost = measured.profile.cost[measured.metrics.leads_to.any(0)].sum()
    is_fixed = problem.method != "auto" or useful_cost > budget
    closure_problem = build_closure_problem(problem, problem.objective, snapped, tree & is_fixed, max_route_m)
    closures_plan = close_roads(problem, closure_problem, tree, None, options.scale_time_limit(0.5))
    return ExistingNetwork(measured, closures_plan, upper_bound)


def build_closure_problem(
    problem: DesignProblem,
    objective: Objective,
    snapped: SnappedNetwork,
    kept_open: Mask,
    max_route_m: Floats,
) -> ClosureProblem:
    """Build a closure problem in which `kept_open` edges stay open and routes are within `max_route_m`."""
    site, length = problem.site, compute_road_profile(snapped.network, problem.terrain).length
    existing = snapped.with_closed_edges(snapped.closed | snapped.network.new)
    existing_route_m = existing.compute_distances(snapped.start_nodes, length)[snapped.places]
    max_place_route_m = np.full(len(existing_route_m), math.inf)
    if problem.rules.max_detour:
        max_place_route_m = existing_route_m * problem.rules.max_detour
    max_route_m = np.append(max_route_m, max_place_route_m + NODE_TOLERANCE_M / 1000)
    targets, boundary = site.targets.geometry.to_numpy(), site.boundary.union_all()
    graph = build_closure_graph(
        snapped, boundary, targets, length, problem.target_weights, max_route_m, may_split=problem.allow_split
    )
    if objective.offroad_first:  # the closure estimate is too inaccurate to stop at a goal
        objective = objective._replace(goal=math.inf)
    return ClosureProblem(snapped, length, graph, objective, kept_open)


def close_roads(
    problem: DesignProblem,
    closure_problem: ClosureProblem,
    tree: Mask,
    layout: RoadLayout | None,
    options: SearchOptions,
) -> CandidatePlan:
    """Select closures, starting from those that isolate `tree`, and measure the resulting network."""
    closed = closure_problem.select_closures(tree, options)
    if layout and layout.rules.separation:
        closed = add_separation_closures(closure_problem, closed, layout.rules.separation)
    measured = measure_network(closure_problem.snapped.with_closed_edges(closed), problem.terrain)
    return CandidatePlan(problem, measured, layout, closure_problem)
