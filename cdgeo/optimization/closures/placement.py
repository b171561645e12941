"""Closure placement: the closures that the separation rule adds, their positions, and their reasons."""

from dataclasses import replace

import numpy as np
import shapely

from cdgeo.arrays import Geometries, Mask
from cdgeo.assessment.entry_points import find_entry_points
from cdgeo.model.objective import compute_score
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.network.model import NODE_TOLERANCE_M
from cdgeo.network.snapped_network import SnappedNetwork
from cdgeo.network.spacing import NETWORK_DISTANCE_RATIO, find_close_pairs
from cdgeo.optimization.closures.closure_graph import find_closable_edges
from cdgeo.optimization.closures.selection import ClosureProblem

CANDIDATE_COUNT = 100  # positions along each closed road
SETBACK_M = 10.0  # from the junction, so that a closure unambiguously belongs to one road


def add_separation_closures(problem: ClosureProblem, closed: Mask, separation_m: float) -> Mask:
    """Add closures for `separation_m`, but only if the rule then holds and no constraint is violated."""
    too_close = find_separation_conflicts(problem.snapped.with_closed_edges(closed), separation_m)
    is_allowed = not (too_close & (~find_closable_edges(problem.snapped) | problem.keep_open)).any()
    if not (too_close.any() and is_allowed) or any(problem.compute_violations(closed | too_close)):
        return closed
    after = problem.snapped.with_closed_edges(closed | too_close)
    return closed if find_separation_conflicts(after, separation_m).any() else closed | too_close


def find_separation_conflicts(snapped: SnappedNetwork, separation_m: float) -> Mask:
    """Mask the reachable existing edges within `separation_m` of a new road but far from it by road."""
    roads, min_route_m = snapped.network, NETWORK_DISTANCE_RATIO * separation_m
    too_close = np.zeros(len(roads.lines), bool)
    if not roads.new.any():
        return too_close
    near = shapely.STRtree(roads.lines).query(roads.lines[roads.new], "dwithin", min_route_m)[1]
    edges = np.intersect1d(near, np.flatnonzero(snapped.find_reachable_edges()))
    lines = roads.lines[edges]
    close_pairs = find_close_pairs(lines, 0.99 * separation_m, 1.01 * min_route_m, separation_m / 4)
    pairs = edges[close_pairs.line]
    too_close[pairs[roads.new[pairs].any(axis=1)]] = True
    return too_close & ~roads.new


def place_closures(
    measured: MeasuredNetwork,
    problem: ClosureProblem,
    boundary: shapely.Geometry,
    separation_m: float | None,
    *,
    stand_off: bool,
) -> Geometries:
    """Return a closure point on each edge that is closed in `measured` and open in `problem`.

    The point is next to the dedicated approach that it protects or, with `stand_off`, as far as possible from
    the targets behind it, since a vehicle may bypass it. Near a new road, keeping `separation_m` has
    priority, so that traffic on its other side stays clear. On a one-way road it is at the entry, so that no
    vehicle is trapped.
    """
    snapped, roads = measured.snapped, measured.snapped.network
    edges = snapped.closed & ~problem.snapped.closed
    is_dedicated = measured.metrics.is_dedicated
    is_reversed = np.isin(roads.head[edges], np.r_[roads.tail[is_dedicated], roads.head[is_dedicated]])
    lines = np.where(is_reversed, shapely.reverse(roads.lines[edges]), roads.lines[edges])
    length = shapely.length(lines)
    setback = np.minimum(SETBACK_M, length / 2)
    along = np.linspace(setback, length - setback, CANDIDATE_COUNT, axis=1)
    candidates, preference = shapely.line_interpolate_point(lines[:, None], along), -along
    if stand_off:
        to_target = np.linalg.norm(roads.xy[:, None] - roads.xy[snapped.targets], axis=2).min(axis=1)
        # A node that is reachable without a dedicated approach has no target behind it.
        to_target[snapped.with_closed_edges(snapped.closed | is_dedicated).find_reachable_nodes()] = np.inf
        first = np.where(is_reversed, roads.head[edges], roads.tail[edges])
        last = np.where(is_reversed, roads.tail[edges], roads.head[edges])
        via_first, via_last = to_target[first, None] + along, (to_target[last] + length)[:, None] - along
        target_distance = np.minimum(via_first, via_last)
        preference = np.where(np.isfinite(target_distance), target_distance, preference)
    if separation_m and roads.new.any():
        new_roads = shapely.multilinestrings(roads.lines[roads.new])
        clearance_m = np.minimum(shapely.distance(candidates, new_roads), separation_m)
        preference[clearance_m < clearance_m.max(axis=1, keepdims=True)] = -np.inf
    entry_index = np.where(is_reversed, CANDIDATE_COUNT - 1, 0)
    selected = np.where(roads.oneway[edges], entry_index, preference.argmax(axis=1))
    points = candidates[np.arange(len(lines)), selected]
    for edge, crossing in zip(*find_entry_points(problem.snapped, boundary), strict=True):
        if edges[edge]:  # place it at the boundary, clear of both endpoints of the road
            line = roads.lines[edge]
            setback_m = min(SETBACK_M, line.length) / 4
            offset_m = np.clip(line.project(crossing), setback_m, line.length - setback_m)
            points[edges[:edge].sum()] = line.interpolate(offset_m)
    return np.asarray(points)


def explain_closures(problem: ClosureProblem, closed: Mask, boundary: shapely.Geometry) -> list[str]:
    """Return the reason for each new closure in `closed`, from the score lost when only it is reopened."""
    entry_edges = find_entry_points(problem.snapped, boundary).edges
    starts_only = replace(problem.snapped, entry_nodes=problem.snapped.entry_nodes[:0])
    reasons, score, offroad = [], *problem.compute_scores(closed)
    for edge in np.flatnonzero(closed & ~problem.snapped.closed):
        opened = closed & (np.arange(len(closed)) != edge)
        open_score, open_offroad = problem.compute_scores(opened)
        if open_score >= min(score, problem.objective.goal) - NODE_TOLERANCE_M:
            loses_offroad = problem.objective.uses_offroad and open_offroad < offroad
            reasons.append("offroad" if loses_offroad else "separation")
        else:
            metrics = starts_only.with_closed_edges(opened).compute_metrics(problem.length)
            gain = compute_score(metrics.warning_distance_m, problem.graph.target_weights) - open_score
            reasons.append("entrance" if edge in entry_edges or gain > NODE_TOLERANCE_M else "warning")
    return reasons
