"""Verify a final retrofit on its own network, independently of the searches' data."""

import logging
from collections.abc import Iterator

import numpy as np
import shapely

from cdgeo.assessment.trips import count_lost_trips
from cdgeo.errors import emit_warning
from cdgeo.model.costs import is_within_budget
from cdgeo.network.model import NODE_TOLERANCE_M
from cdgeo.optimization.candidate import CandidatePlan
from cdgeo.optimization.closures.closure_graph import find_closable_edges, find_required_nodes
from cdgeo.optimization.closures.placement import find_separation_conflicts
from cdgeo.optimization.preprocessing import PreprocessedProblem
from cdgeo.optimization.verify import find_placement_violations
from cdgeo.site.local_grid import format_location
from cdgeo.site.messages import format_list

logger = logging.getLogger(__name__)


def is_valid_retrofit(retrofit: CandidatePlan, preprocessed: PreprocessedProblem) -> bool:
    """Return whether the noded `retrofit` satisfies the budget and the rules. Log an error if not."""
    if failure := next(_find_verification_failures(retrofit, preprocessed), None):
        logger.error("A retrofit failed verification and was discarded: %s. This is a bug in cdgeo.", failure)
    return failure is None


def _find_verification_failures(retrofit: CandidatePlan, preprocessed: PreprocessedProblem) -> Iterator[str]:
    assert retrofit.closure_problem
    after, before, problem = retrofit.measured.snapped, retrofit.closure_problem.snapped, retrofit.problem
    roads, cost = after.network, retrofit.road_cost
    if not is_within_budget(cost - NODE_TOLERANCE_M, problem.budget):
        yield f"it costs {cost - problem.budget:,.2f} m more than the budget"
    boundary = problem.site.boundary.union_all()
    exits, required_nodes = find_required_nodes(before, boundary)
    for xy in roads.xy[required_nodes & ~(after.find_reachable_nodes() & after.find_nodes_reaching(exits))]:
        yield f"the node at {xy} is unreachable or has no exit"
    if not problem.allow_split and (lost := count_lost_trips(before, after, boundary)):
        yield f"{lost} trips within the site are disconnected"
    if problem.rules.max_detour:
        length = retrofit.measured.profile.length
        existing = before.with_closed_edges(before.closed | roads.new)
        existing_route_m = existing.compute_distances(before.start_nodes, length)[before.places]
        route_m = after.compute_distances(after.start_nodes, length)[after.places]
        is_too_long = route_m > problem.rules.max_detour * existing_route_m + NODE_TOLERANCE_M
        for name in problem.site.places["name"][is_too_long]:
            yield f"the route to {name!r} is over the detour limit"
    for xy in roads.xy[roads.tail[retrofit.is_newly_closed & ~find_closable_edges(before)]]:
        yield f"a road that must stay open is closed at {xy}"
    if retrofit.layout and preprocessed.solver and roads.new.any():
        for violation in find_placement_violations(
            roads.lines[roads.new], retrofit.layout.rules, preprocessed.solver.verification_context
        ):
            yield f"the rule {violation.rule!r} is violated at {violation.location.coords[0]}"


def warn_separation_violations(retrofit: CandidatePlan) -> None:
    """Warn where the separation rule is violated because an existing road must stay open."""
    site, snapped, separation_m = retrofit.problem.site, retrofit.measured.snapped, retrofit.separation_m
    if separation_m and (is_too_close := find_separation_conflicts(snapped, separation_m)).any():
        roads = snapped.network
        new_roads = shapely.multilinestrings(roads.lines[roads.new])
        near_roads = roads.lines[is_too_close]
        nearest = near_roads[np.argmin(shapely.distance(shapely.centroid(near_roads), new_roads))]
        location = format_location(nearest.interpolate(0.5, normalized=True), site.crs, site.output_crs)
        emit_warning(
            f"New roads pass within the separation of {separation_m:g} m of existing ones that must "
            f"stay open, for instance at {location}."
        )


def warn_standoff_violations(retrofit: CandidatePlan) -> None:
    """Warn about targets that an existing road to another destination passes within the standoff."""
    targets, standoff = retrofit.problem.site.targets, retrofit.problem.rules.standoff
    distances = retrofit.measured.compute_passing_distances(targets.geometry.to_numpy())
    if standoff and (is_near := distances < standoff - NODE_TOLERANCE_M).any():
        descriptions = (
            f"{name!r} at {distance:.1f} m"
            for name, distance in zip(targets["name"][is_near], distances[is_near], strict=True)
        )
        emit_warning(
            f"The standoff of {standoff:g} m applies only to new roads. Existing roads to other destinations "
            f"still pass {format_list(descriptions)}."
        )
