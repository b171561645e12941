"""Any-angle travel times on a graph: Dijkstra's algorithm with the line-of-sight step of Theta*.

A node that is reached off-road inherits its neighbour's anchor (the path's last turning point) if it has
line of sight to it. Paths are therefore straight between corners, regardless of the grid's directions.
"""

import math
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Complexes, Floats, Ints, Mask, Records, make_record_dtype
from cdgeo.graph.core.paths import HEAP_ENTRY, pop_heap, push_heap
from cdgeo.jit import int64, lean_kernel, routine
from cdgeo.jit.references import pass_by_reference
from cdgeo.mesh.obstacle_index import ObstacleIndex, compute_clearance_violation
from cdgeo.mesh.plane import norm

LABEL = make_record_dtype(
    seconds=float,
    anchor=int,  # the next node on the path to a goal; -1 at a goal
    by_road=bool,  # whether the step to `anchor` is on a road
    is_final=bool,
)


@pass_by_reference
class TravelGraph(NamedTuple):
    """A graph in CSR form: the arcs into node n come from tail[first[n]:first[n + 1]]."""

    points: Complexes
    heights: Floats
    is_off_grade: Mask  # interior nodes of bridges and tunnels, where no vehicle can join the road
    first: Ints
    tail: Ints
    road_time_s: Floats  # for each arc; infinite if it is off-road


def compute_travel_times(
    graph: TravelGraph, obstacle_index: ObstacleIndex, goals: Ints, speed: float, horizon_s: float
) -> Records:
    """Return a LABEL for each node, up to `horizon_s` from `goals`. `speed` is the off-road speed in m/s."""
    labels = np.zeros(len(graph.points), LABEL)
    labels["seconds"], labels["anchor"] = np.inf, -1
    labels["seconds"][goals] = 0.0
    heap = np.empty(len(graph.tail) + len(goals) + 1, HEAP_ENTRY)  # each arc is relaxed at most once
    goals = goals.astype(np.int64)
    _run_theta_star(graph, obstacle_index, goals, float(speed), float(horizon_s), labels, heap)
    return labels


@lean_kernel
def _run_theta_star(
    graph: TravelGraph,
    obstacle_index: ObstacleIndex,
    goals: Ints,
    speed: float,
    horizon_s: float,
    labels: Records,
    heap: Records,
) -> None:
    heap_size = int64(0)
    for goal in goals:
        heap_size = push_heap(heap, heap_size, 0.0, goal)
    while heap_size and heap[0].key <= horizon_s:
        key, node = heap[0].key, heap[0].node
        heap_size, label = pop_heap(heap, heap_size), labels[node]
        inherited = node if label.by_road or label.anchor < 0 else label.anchor
        if label.is_final:
            continue
        label.is_final = True
        for arc in range(graph.first[node], graph.first[node + 1]):
            other = graph.tail[arc]
            anchor, seconds, other_label = node, key + graph.road_time_s[arc], labels[other]
            if seconds == math.inf:
                anchor, seconds = _find_merge_point(graph, labels, inherited, other, speed)
                if seconds < other_label.seconds:
                    a, b = graph.points[anchor], graph.points[other]
                    if compute_clearance_violation(obstacle_index, a, b, 0.0) > 0:
                        anchor, seconds = node, key + _compute_distance(graph, node, other) / speed
            if seconds < other_label.seconds and not other_label.is_final:
                other_label.seconds, other_label.anchor = seconds, anchor
                other_label.by_road = graph.road_time_s[arc] < math.inf
                heap_size = push_heap(heap, heap_size, seconds, other)


@routine
def _find_merge_point(
    graph: TravelGraph, labels: Records, anchor: int, node: int, speed: float
) -> tuple[int, float]:
    """Advance `anchor` along its road to the fastest merge point. Return it and the seconds from `node`."""
    seconds = labels[anchor].seconds + _compute_distance(graph, anchor, node) / speed
    while labels[anchor].by_road:
        next_anchor = labels[anchor].anchor
        next_seconds = labels[next_anchor].seconds + _compute_distance(graph, next_anchor, node) / speed
        if next_seconds >= seconds or graph.is_off_grade[next_anchor]:
            break
        anchor, seconds = next_anchor, next_seconds
    return anchor, float(seconds)


@routine
def _compute_distance(graph: TravelGraph, a: int, b: int) -> float:
    return math.hypot(norm(graph.points[a] - graph.points[b]), graph.heights[a] - graph.heights[b])
