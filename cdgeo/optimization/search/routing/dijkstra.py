"""Reattachment with keep-out buffers: one Dijkstra from a detached branch evaluates every junction point."""

import math
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Records, make_record_dtype
from cdgeo.graph.core.paths import HEAP_ENTRY, pop_heap, push_heap
from cdgeo.jit import FALSE, inline, int64, lean_kernel, macro, routine
from cdgeo.jit.references import pass_by_reference
from cdgeo.mesh.plane import POINT_TOLERANCE_M, dot, find_point_range, find_row_range, norm
from cdgeo.optimization.search.context import SearchContext
from cdgeo.optimization.search.geometry.alignment import (
    MIN_LINK_M,
    insert_junction,
    measure_tree,
    update_alignment,
)
from cdgeo.optimization.search.geometry.drape import is_in_shared_zone
from cdgeo.optimization.search.geometry.outlines import Outlines, compute_outline_distance, find_nearest_door
from cdgeo.optimization.search.geometry.tree import (
    NONE,
    TARGET,
    RoadTree,
    Vertex,
    Vertices,
    add_vertex,
    commit_changes,
    find_preorder_successor,
    find_sole_target,
    has_free_slots,
    journal_vertex,
    prune_dead_end,
    unlink_vertex,
)
from cdgeo.optimization.search.moves.local_moves import Random
from cdgeo.optimization.search.params import PARAMS
from cdgeo.optimization.search.routing.buffers import (
    ON_ROAD_TOLERANCE_M,
    add_disc_buffer,
    add_offroad_buffers,
    add_road_buffers,
    compute_buffer_penalty,
)
from cdgeo.optimization.search.routing.endpoints import (
    FORBIDDEN,
    enforce_junction_angle,
    find_shared_junction,
    select_door,
)
from cdgeo.optimization.search.routing.graph import RoutingGraph
from cdgeo.optimization.search.routing.straighten import STEP, insert_path, is_segment_clear, simplify_path
from cdgeo.optimization.search.routing.tiles import AVOID, JOIN, KeepOutBuffers, allocate_buffers, mark_tile

ROUTING, OPERATIONS = PARAMS.routing, PARAMS.operations
ATTACHED, NO_ROUTE = 0, -1
LABEL = make_record_dtype(
    weight=float,
    penalty=np.float32,
    length=np.float32,
    successor=np.int32,
    existing=bool,
    is_dedicated=bool,  # the path has entered no shared zone
)


@pass_by_reference
class Router(NamedTuple):
    """The routing graph, and the workspace for searching it."""

    graph: RoutingGraph
    buffers: KeepOutBuffers
    labels: Records  # LABEL: the best path from each node to the detached branch
    heap: Records
    steps: Records  # STEP


@pass_by_reference
class RouteQuery(NamedTuple):
    """The requirements for one new route."""

    requested_score: float
    shortfall_weight: float  # metres of road per metre of warning distance below that score
    offroad_score: float  # to preserve for the other targets; 0 for none
    speed_ratio: float
    lead_m: float  # distance to travel in a random direction before searching for a road
    avoid_centre: complex  # centre of a keep-out disc
    avoid_radius_m: float


def create_router(graph: RoutingGraph, capsule_count: int) -> Router:
    """Allocate one thread's workspace for routing on `graph`."""
    size = len(graph.nodes)
    heap = np.empty(len(graph.arcs) + size + 1, HEAP_ENTRY)
    return Router(
        graph, allocate_buffers(graph, capsule_count), np.empty(size, LABEL), heap, np.empty(size + 2, STEP)
    )


@lean_kernel
def detach_branch(tree: RoadTree, i: int) -> None:
    """Remove the road to target or fork `i`, back to the first shared road."""
    prune_dead_end(tree, unlink_vertex(tree, i))


@lean_kernel
def attach_branch(
    tree: RoadTree, context: SearchContext, router: Router, branch: int, query: RouteQuery, rng: Random
) -> int:
    """Route the detached target or fork `branch` to the roads. The tree then needs evaluation and repair.

    Returns ATTACHED, NO_ROUTE, or the number of free slots required if the tree has too few.
    """
    lead_m, lead_length_m = query.lead_m, 0.0
    any_door = select_door(tree, context, branch, query.offroad_score / max(query.speed_ratio, 1.0), rng)
    measure_tree(tree)  # lists the junctions
    buffer_radius = max(context.separation_m, ROUTING.link_cells * router.graph.cell_m)
    while True:
        add_road_buffers(tree, context, router.buffers, branch, buffer_radius)
        if query.offroad_score > 0:
            add_offroad_buffers(tree, context, router.buffers, branch, query.offroad_score, query.speed_ratio)
        if query.avoid_radius_m > 0:
            add_disc_buffer(router.buffers, query.avoid_centre, query.avoid_radius_m, context.separation_m)
        node = _find_join_node(tree, context, router, branch, query, lead_m, lead_length_m, any_door, rng)
        if node == NONE:
            return NO_ROUTE
        if lead_m > 0:
            end = add_vertex(tree, router.graph.nodes[node], context.dimensions.min_radius_m)
            tree.vertices[end].pinned = router.labels[node].existing
        else:
            nearest = router.buffers.nearest[node, JOIN]
            end = find_shared_junction(tree, context.junctions, router.graph.nodes[node] - nearest.offset)
            if end == NONE:
                end = insert_junction(tree, context.dimensions.max_radius_m, nearest.piece, nearest.along)
        if any_door:
            _move_door_to_path(tree, context.outlines, router, branch, node)
        corner_count = simplify_path(context, router.steps, _trace_path(tree, router, end, node, branch))
        if not has_free_slots(tree, corner_count + ROUTING.free_slots):
            return corner_count + ROUTING.free_slots
        insert_path(tree, context, router.steps, corner_count, end, branch)
        if lead_m == 0:
            enforce_junction_angle(tree, context, end, tree.vertices[end].child)
            break
        update_alignment(tree, context.rasters)
        commit_changes(tree)
        branch, any_door = end, FALSE  # continue from the lead's endpoint
        lead_m, lead_length_m = 0.0, router.labels[node].length

    i = end
    while i != NONE:  # the branch was not checked while it was detached
        journal_vertex(tree, i)
        i = find_preorder_successor(tree.vertices, i, end)
    return ATTACHED


@macro
def _find_join_node(
    tree: RoadTree,
    context: SearchContext,
    router: Router,
    branch: int,
    query: RouteQuery,
    lead_m: float,
    lead_length_m: float,
    any_door: bool,
    rng: Random,
) -> int:
    """Return the node from which to join the roads or, if `lead_m` > 0, a free node about that far away."""
    graph, labels, heap, buffers = router.graph, router.labels, router.heap, router.buffers
    vertices, rasters, separation_m = tree.vertices, context.rasters, context.separation_m
    size = _initialize_labels(tree, context, router, branch, any_door)
    max_route_m = _compute_max_route(vertices, branch)
    target = find_sole_target(vertices, branch)
    requested_length = 0.0
    if target != NONE:
        requested_length = query.requested_score * vertices[target].target_weight - lead_length_m
    rate = ROUTING.buffer_rate
    join_rate = rate if lead_m > 0 else -rate  # a lead must leave the roads; a route may only approach
    best, best_cost = NONE, math.inf
    while size and heap[0].key < (ROUTING.lead_search_factor * lead_m if lead_m > 0 else best_cost):
        key, node = heap[0].key, heap[0].node
        size = pop_heap(heap, size)
        label, nearest, avoided = labels[node], buffers.nearest[node, JOIN], buffers.nearest[node, AVOID]
        if key > label.weight:
            continue
        tree.counters[0].operation_count += OPERATIONS.node
        # No route through this node is shorter than the shortest route to the node.
        overrun = ROUTING.straightening_factor * (graph.start_distances[node] + label.length) - max_route_m
        if overrun > 0 and (lead_m > 0 or key + ROUTING.overrun_penalty * overrun >= best_cost):
            continue
        if lead_m > 0:
            cost = label.penalty - label.length * rng.random() ** ROUTING.lead_noise
            if cost < best_cost and min(nearest.distance, avoided.distance) >= separation_m:
                best, best_cost = node, cost
        elif nearest.distance <= ROUTING.link_cells * graph.cell_m:
            cost = key + nearest.distance * ROUTING.detour_factor
            length = label.length + nearest.distance
            remaining_length = requested_length if label.is_dedicated else 0.0
            cost += _compute_join_penalty(vertices, nearest, length, remaining_length, max_route_m, query)
            if cost < best_cost and _can_join(tree, context, graph.nodes[node], nearest, avoided):
                best, best_cost = node, cost
        if nearest.distance < ON_ROAD_TOLERANCE_M:
            continue
        for index in range(graph.first[node], graph.first[node + 1]):
            arc = graph.arcs[index]
            other, weight = arc.node, key + arc.weight
            if weight < labels[other].weight:
                _ensure_tile_marked(router, int64(other))
                penalty = compute_buffer_penalty(
                    vertices, separation_m, nearest, buffers.nearest[other, JOIN], arc, join_rate
                )
                penalty += compute_buffer_penalty(
                    vertices, separation_m, avoided, buffers.nearest[other, AVOID], arc, rate
                )
                is_dedicated = label.is_dedicated and not is_in_shared_zone(rasters, graph.nodes[other])
                # The warning distance starts at a shared zone, wherever the route joins the roads.
                if label.is_dedicated and not is_dedicated:
                    penalty += query.shortfall_weight * max(requested_length - label.length, 0.0)
                if weight + penalty < labels[other].weight:
                    other_label = labels[other]
                    other_label.weight, other_label.penalty = weight + penalty, label.penalty + penalty
                    other_label.length, other_label.successor = label.length + arc.length, node
                    other_label.existing, other_label.is_dedicated = arc.existing, is_dedicated
                    size = push_heap(heap, size, weight + penalty, int64(other))
    return int(best)


@macro
def _initialize_labels(
    tree: RoadTree, context: SearchContext, router: Router, branch: int, any_door: bool
) -> int:
    """Label the nodes visible from `branch` or, with `any_door`, the nodes along the target's wall.

    Returns the size of the heap.
    """
    graph, position, size = router.graph, tree.vertices[branch].position, int64(0)
    for node in range(len(graph.nodes)):
        router.labels[node].weight = math.inf
    tree.counters[0].operation_count += OPERATIONS.sample * len(graph.nodes)
    if any_door:
        target = branch - tree.first_target
        for node in graph.door_nodes[graph.first_door[target] : graph.first_door[target + 1]]:
            if not graph.is_forbidden[node]:
                size = _push_source_node(router, size, node, 0.0, 0.0)
    for radius in (POINT_TOLERANCE_M, ROUTING.link_cells * graph.cell_m):
        if size:
            break
        low, high = find_row_range(graph.grid, position, position, radius)
        for row in range(low, high):
            first, last = find_point_range(graph.grid, position, position, radius, row)
            for node in range(first, last):
                distance = norm(graph.nodes[node] - position)
                is_here = distance < POINT_TOLERANCE_M
                is_clear = is_here or is_segment_clear(context.obstacles, position, graph.nodes[node])
                if distance < radius and is_clear and (is_here or not graph.is_forbidden[node]):
                    _ensure_tile_marked(router, node)
                    avoided = router.buffers.nearest[node, AVOID]
                    is_crowded = avoided.distance < min(0.5 * distance, context.separation_m)
                    weight = distance * (ROUTING.crowded_start_factor if is_crowded else 1.0)
                    size = _push_source_node(router, size, node, weight, distance)
    return int(size)


@inline
def _ensure_tile_marked(router: Router, node: int) -> None:
    """Compute the buffer distances for the tile of `node`, unless they are cached."""
    tile = int64(router.graph.tiles[node])
    if not router.buffers.is_marked[tile]:
        mark_tile(router.graph, router.buffers, tile)


@routine
def _push_source_node(router: Router, size: int, node: int, weight: float, length: float) -> int:
    _ensure_tile_marked(router, node)
    label = router.labels[node]
    label.weight, label.length = weight, length
    label.penalty, label.successor, label.existing, label.is_dedicated = 0.0, NONE, False, True
    return push_heap(router.heap, size, weight, int64(node))


@routine
def _move_door_to_path(tree: RoadTree, outlines: Outlines, router: Router, target: int, node: int) -> None:
    """Move the door of `target` to where the path from `node` meets its wall."""
    while router.labels[node].successor != NONE:
        node = router.labels[node].successor
    vertex = journal_vertex(tree, target)
    vertex.position = find_nearest_door(outlines, target - tree.first_target, router.graph.nodes[node])
    vertex.pinned = False


@routine
def _compute_max_route(vertices: Vertices, branch: int) -> float:
    """Return the maximum allowed route length to the detached vertex `branch`, in metres."""
    max_route_m, i = math.inf, branch
    while i != NONE:
        vertex = vertices[i]
        vertex.station = 0.0 if i == branch else vertices[vertex.parent].station + vertex.length
        if vertex.kind == TARGET:
            max_route_m = min(max_route_m, vertex.max_route - vertex.station)
        i = find_preorder_successor(vertices, i, branch)
    return max_route_m


@routine
def _compute_join_penalty(
    vertices: Vertices,
    nearest: Vertex,
    length: float,
    requested_length: float,
    max_route_m: float,
    query: RouteQuery,
) -> float:
    """Return a junction's penalty: both roads' warning distance shortfall, and the excess detour."""
    piece = vertices[nearest.piece]
    station = piece.station - piece.length + nearest.along
    shortfall = max(requested_length - length, 0.0)
    other = find_sole_target(vertices, nearest.piece)
    if other != NONE:
        target = vertices[other]
        requested = query.requested_score * target.target_weight
        shortfall += max(min(requested, target.warning_distance_m) - (target.station - station), 0.0)
    overrun = max(station + ROUTING.straightening_factor * length - max_route_m, 0.0)
    return float(query.shortfall_weight * shortfall + ROUTING.overrun_penalty * overrun)


@routine
def _can_join(
    tree: RoadTree, context: SearchContext, position: complex, nearest: Vertex, avoided: Vertex
) -> bool:
    """Return whether a straight link from `position` to the nearest road is allowed."""
    foot, outlines = position - nearest.offset, context.outlines
    for row in range(len(outlines.targets) if context.standoff_m else 0):
        if compute_outline_distance(outlines, outlines.targets[row], foot) < context.standoff_m:
            return False
    if find_shared_junction(tree, context.junctions, foot) == FORBIDDEN:
        return False
    if nearest.distance < ON_ROAD_TOLERANCE_M:
        return True
    is_blocked = avoided.distance < nearest.distance and dot(avoided.offset, nearest.offset) > 0
    return not is_blocked and is_segment_clear(context.obstacles, position, foot)


@routine
def _trace_path(tree: RoadTree, router: Router, end: int, node: int, branch: int) -> int:
    """Write the steps from vertex `end` through `node` to vertex `branch`. Return their count."""
    steps, count, existing = router.steps, 1, False
    steps[0].position = tree.vertices[end].position
    last, max_distance = tree.vertices[branch].position, ROUTING.deviation_cells * router.graph.cell_m
    while node != NONE:
        position, label = router.graph.nodes[node], router.labels[node]
        min_distance = POINT_TOLERANCE_M if existing or label.existing else MIN_LINK_M
        if norm(position - steps[0].position) >= min_distance and norm(position - last) >= min_distance:
            nearest, avoided = router.buffers.nearest[node, JOIN], router.buffers.nearest[node, AVOID]
            steps[count].position, steps[count].existing = position, existing
            steps[count].max_deviation = min(nearest.distance, avoided.distance, max_distance) / 2
            count += 1
        if label.successor != NONE or norm(position - last) >= POINT_TOLERANCE_M:
            existing = label.existing
        node = label.successor
    if norm(last - steps[0].position) < POINT_TOLERANCE_M:
        existing = tree.vertices[end].pinned  # a target on a road that continues to others
    steps[count].position, steps[count].existing = last, existing
    return count + 1
