"""The coarse mesh along which roads are rerouted."""

import math
from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import (
    Complexes,
    Floats,
    Ints,
    Mask,
    Records,
    as_complex,
    as_xy,
    build_adjacency_matrix,
    expand_counts,
    find_points_within,
    make_record_dtype,
    trace_predecessors,
)
from cdgeo.jit.references import pass_by_reference
from cdgeo.mesh.build import CostSurface, Mesh, build_weighted_mesh
from cdgeo.mesh.grid import PATTERNS, clip_grid, insert_points
from cdgeo.mesh.plane import GridIndex, build_grid_index
from cdgeo.mesh.routes import compute_grade_penalties
from cdgeo.optimization.rules import MAX_JUNCTION_DEGREE
from cdgeo.optimization.search.context import JunctionRules, SearchContext
from cdgeo.optimization.search.geometry.outlines import Outlines
from cdgeo.optimization.search.params import PARAMS

JUNCTIONS, ROUTING = PARAMS.junctions, PARAMS.routing
# Smaller than the graph solver's arc record, as every search step reads many arcs.
ARC = make_record_dtype(node=np.int32, existing=bool, weight=np.float32, length=np.float32)
TOUCH_TOLERANCE_M = 0.01
ELLIPSE_POINTS = 64
TILE_CELLS = 8  # grid cells per tile side; smaller tiles skip few more nodes, and each scans every buffer


@pass_by_reference
class RoutingGraph(NamedTuple):
    """Nodes sorted by grid cell. The incoming arcs of node n are arcs[first[n]:first[n + 1]]."""

    nodes: Complexes
    first: Ints
    arcs: Records  # ARC
    grid: GridIndex
    cell_m: float
    door_nodes: Ints  # the nodes along target t's wall are door_nodes[first_door[t]:first_door[t + 1]]
    first_door: Ints
    is_forbidden: Mask  # nodes of existing roads where the junction rules forbid a new road
    tiles: Ints  # each node's tile, in row-major order like the grid cells
    start_distances: Floats  # the length of the shortest route to each node


def build_routing_graph(
    usable_area: shapely.Geometry,
    mesh: Mesh,
    cost_surface: CostSurface,
    pattern: str,
    max_routes: Floats,
    context: SearchContext,
) -> RoutingGraph:
    """Mesh the part of `usable_area` within reach of `max_routes`, with the starts and targets of `mesh`."""
    starts, targets = mesh.xy[mesh.starts], mesh.xy[mesh.targets]
    parts = shapely.get_parts(usable_area)
    entries = np.concatenate([shapely.points(starts), cost_surface.roads.lines])
    reachable = np.unique(shapely.STRtree(parts).query(entries, "dwithin", TOUCH_TOLERANCE_M)[1])
    region = reachable_area = shapely.multipolygons(parts[reachable])
    if np.isfinite(max_routes).all():
        limits = ROUTING.detour_factor * max_routes + 2 * mesh.cell_size_m
        hull = _compute_reachable_hull(starts, targets, limits)
        parts = shapely.get_parts(reachable_area.intersection(hull))
        region = shapely.multipolygons(parts[shapely.area(parts) > 0])
    scale = np.sqrt(region.area / reachable_area.area * PATTERNS[pattern].nodes_per_cell / 2)
    cell = ROUTING.cell_factor * mesh.cell_size_m * scale

    grid = clip_grid(region, cell, PATTERNS[pattern], cost_surface.roads)
    grid, ends = insert_points(grid, np.concatenate([starts, targets]), region, cell)
    coarse = build_weighted_mesh(grid, cost_surface, ends[: len(starts)], ends[len(starts) :], cell, pattern)
    midpoints = (coarse.xy[coarse.tail] + coarse.xy[coarse.head]) / 2
    weight = coarse.cost * (1 + ROUTING.outline_weight * coarse.on_outline)
    weight += ROUTING.min_weight_per_m * coarse.length
    weight += compute_grade_penalties(coarse, ROUTING.grade_fraction * context.rasters.max_grade)
    proximity = (
        context.rasters.road_proximity.sample(midpoints) * ~coarse.existing if coarse.existing.any() else 0.0
    )
    is_forbidden, penalty = _compute_junction_penalties(coarse, context.junctions)
    weight += ROUTING.road_proximity * proximity * coarse.length + penalty
    if len(cost_surface.roads.usable):
        is_off_site = ~np.append(cost_surface.roads.usable, True)[grid.road]
        weight += ROUTING.off_site_penalty * coarse.length * is_off_site
    return _index_mesh(coarse, weight, is_forbidden, context.outlines)


def apply_steiner_bias(graph: RoutingGraph, starts: Complexes, doors: Complexes) -> RoutingGraph:
    """Return `graph` with lower arc weights near an approximate Steiner tree, so that routes follow it.

    The tree repeatedly connects the nearest remaining target (Takahashi and Matsuyama, 1980).
    """
    size, arcs = len(graph.nodes), graph.arcs.copy()
    weights, tails = arcs["weight"].astype(float), arcs["node"].copy()
    backward = csr_array((weights, tails, graph.first.astype(np.int32)), (size, size))
    forward = backward.T.tocsr()
    tree = [int(abs(graph.nodes - start).argmin()) for start in starts]
    default_nodes = [int(abs(graph.nodes - door).argmin()) for door in doors]
    wall_nodes = np.split(graph.door_nodes, graph.first_door[1:-1])
    pending = [np.append(node, wall) for node, wall in zip(default_nodes, wall_nodes, strict=True)]
    while pending:
        weight, predecessors, _ = dijkstra(forward, indices=tree, min_only=True, return_predecessors=True)
        nearest = pending.pop(int(np.argmin([weight[nodes].min() for nodes in pending])))
        tree += trace_predecessors(predecessors, nearest[weight[nearest].argmin()])[:-1]
    near = np.isin(arcs["node"], np.append(tree, backward[tree].indices))
    arcs["weight"][near] *= ROUTING.steiner_weight
    return graph._replace(arcs=arcs)


def _compute_reachable_hull(starts: Floats, targets: Floats, limits: Floats) -> shapely.Geometry:
    """Return the convex hull of `starts` and of the ellipses that contain all routes within `limits`."""
    start, target = as_complex(starts)[:, None, None], as_complex(targets)[None, :, None]
    half_offset, major = (target - start) / 2, limits[None, :, None] / 2
    minor = np.sqrt(np.maximum(major**2 - abs(half_offset) ** 2, 0))
    angle = np.linspace(0, 2 * np.pi, ELLIPSE_POINTS)
    ellipse = major * np.cos(angle) + 1j * minor * np.sin(angle)
    perimeter = start + half_offset + ellipse * np.exp(1j * np.angle(half_offset))
    points = np.concatenate([perimeter[np.broadcast_to(minor > 0, perimeter.shape)], start.ravel()])
    return shapely.multipoints(as_xy(points)).convex_hull.buffer(1.0, quad_segs=1)


def _compute_junction_penalties(mesh: Mesh, rules: JunctionRules) -> tuple[Mask, Floats]:
    """Return the forbidden junction nodes, and penalties for new edges at those or at too small an angle."""
    if not mesh.existing.any():
        return np.zeros(len(mesh.xy), bool), np.zeros(len(mesh.tail))
    node, other = np.append(mesh.tail, mesh.head), np.append(mesh.head, mesh.tail)
    is_existing, heading = np.tile(mesh.existing, 2), as_complex(mesh.xy[other] - mesh.xy[node])
    degree = np.bincount(node[is_existing], minlength=len(mesh.xy))
    junctions = np.union1d(np.flatnonzero(degree > 2), mesh.starts)
    roads = build_adjacency_matrix(
        len(mesh.xy), node[is_existing], other[is_existing], np.abs(heading[is_existing])
    )
    junction_distance = dijkstra(roads, indices=junctions, min_only=True, limit=rules.spacing_m)
    is_forbidden = (degree == 2) & (junction_distance > 0) & np.isfinite(junction_distance)
    is_forbidden |= (degree >= MAX_JUNCTION_DEGREE) & (rules.min_angle_rad > 0)

    # Pair each new edge with every existing edge at the same node.
    existing = np.flatnonzero(is_existing)[np.argsort(node[is_existing], kind="stable")]
    new = np.flatnonzero(~is_existing)
    pair, offset = expand_counts(degree[node[new]])
    paired_existing = existing[(np.cumsum(degree) - degree)[node[new[pair]]] + offset]
    penalty = np.zeros(len(node))
    angle = abs(np.angle(heading[new[pair]] / heading[paired_existing]))
    is_sharp = angle < JUNCTIONS.grid_angle_fraction * rules.min_angle_rad
    penalty[new[pair[is_sharp]]] = JUNCTIONS.sharp_angle_penalty_m
    penalty[is_forbidden[node] & ~is_existing] = np.inf
    return is_forbidden, penalty.reshape(2, -1).sum(axis=0)


def _find_door_nodes(nodes: Complexes, outlines: Outlines) -> tuple[Ints, Ints]:
    """Return the nodes along each target's wall, and the index at which each target's nodes begin."""
    xy, groups = as_xy(nodes), []
    for outline in outlines.targets:
        doors = outlines.doors[outline["first_door"] : outline["last_door"]]
        walls = shapely.linestrings(as_xy(np.column_stack([doors["a"], doors["b"]])))
        wall = shapely.multilinestrings(walls) or shapely.Point()
        groups.append(find_points_within(wall, xy, PARAMS.rules.min_link_m))
    return np.concatenate(groups).astype(np.int64), np.cumsum([0, *map(len, groups)])


def _index_mesh(mesh: Mesh, weight: Floats, is_forbidden: Mask, outlines: Outlines) -> RoutingGraph:
    nodes = as_complex(mesh.xy)
    grid, order = build_grid_index(nodes, mesh.cell_size_m)
    new_index = np.argsort(order)
    tail, head, edge = mesh.list_arcs()
    tail, head = new_index[tail], new_index[head]
    arcs = np.empty(len(edge), ARC)
    arcs["node"], arcs["existing"] = tail, mesh.existing[edge]
    arcs["weight"], arcs["length"] = weight[edge], mesh.length[edge]
    by_head = np.argsort(head, kind="stable")
    first = np.searchsorted(head[by_head], np.arange(len(nodes) + 1))
    row, column = np.divmod(expand_counts(np.diff(grid.offsets))[0], grid.column_count)
    tiles = row // TILE_CELLS * math.ceil(grid.column_count / TILE_CELLS) + column // TILE_CELLS
    return RoutingGraph(
        nodes[order],
        first,
        arcs[by_head],
        grid,
        float(mesh.cell_size_m),
        *_find_door_nodes(nodes[order], outlines),
        is_forbidden[order],
        tiles.astype(np.int32),
        mesh.shortest_paths[0][order],
    )
