"""A site's mesh: its grid, with starts, targets and the length and cost of each edge."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import Floats, Ints, Mask, build_adjacency_matrix
from cdgeo.errors import InputError
from cdgeo.mesh import terminals
from cdgeo.mesh.buildable_area import BuildableArea
from cdgeo.mesh.grid import NO_ROADS, OUTLINE_EDGE, PATTERNS, ExistingRoads, Grid, clip_grid, insert_points
from cdgeo.model.costs import compute_road_cost
from cdgeo.site.terrain.model import Terrain

if TYPE_CHECKING:
    from cdgeo.site import Site

DEFAULT_NODE_COUNT = 50_000
MAX_NODES = 5_000_000
OCCUPIED_PENALTY_M = 1e9  # added to the route length of a node where another road ends


@dataclass(frozen=True)
class Mesh:
    """The graph of a site's candidate roads, in local metres."""

    xy: Floats  # (n_nodes, 2)
    tail: Ints  # (n_edges,)
    head: Ints
    length: Floats  # metres along the slope
    cost: Floats
    grade: Floats  # maximum rise over run
    existing: Mask
    oneway: Mask  # open only from tail to head
    on_outline: Mask  # on the outline of the buildable area
    starts: Ints  # nodes
    targets: Ints
    cell_size_m: float
    max_stretch: float  # maximum ratio of an unobstructed mesh path to the straight line
    doors: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # node per site door, or -1

    def list_arcs(self) -> tuple[Ints, Ints, Ints]:
        """Return the tail, head and edge of each direction in which an edge is open."""
        two_way_edges = np.flatnonzero(~self.oneway)
        edge = np.append(np.arange(len(self.tail)), two_way_edges)
        tail = np.append(self.tail, self.head[two_way_edges])
        head = np.append(self.head, self.tail[two_way_edges])
        return tail, head, edge

    @cached_property
    def shortest_paths(self) -> tuple[Floats, Ints]:
        """The result of `compute_shortest_paths` with `length` as the weight."""
        return self.compute_shortest_paths(self.length)

    def compute_shortest_paths(self, weight: Floats) -> tuple[Floats, Ints]:
        """Return each node's minimum `weight` from a start, and its predecessor (negative if none)."""
        tail, head, edge = self.list_arcs()
        matrix = build_adjacency_matrix(len(self.xy), tail, head, weight[edge])
        distance, predecessors, _ = dijkstra(
            matrix, indices=self.starts, min_only=True, return_predecessors=True
        )
        return distance, predecessors


@dataclass(frozen=True)
class CostSurface:
    """The terrain and existing roads that determine each edge's length and cost."""

    terrain: Terrain
    roads: ExistingRoads = NO_ROADS
    reuse_cost: float = 0.1  # the cost of a metre of existing road


class RoadsideTerminals(NamedTuple):
    """The (n, 2) points at which existing roads serve starts and targets, with NaN where none does."""

    starts: Floats
    targets: Floats


def build_mesh(
    site: Site,
    buildable_area: BuildableArea,
    cost_surface: CostSurface,
    cell_size_m: float | None = None,
    pattern: str = "triangulated",
    roadside: RoadsideTerminals | None = None,
) -> Mesh:
    """Mesh the area reachable from the starts at `cell_size_m`, and insert the starts and targets.

    Raises InputError if the mesh would be too large, and PlacementError if a terminal cannot be placed.
    """
    roadside = roadside or RoadsideTerminals(
        *(np.full((len(ends), 2), np.nan) for ends in (site.starts, site.targets))
    )
    starts = terminals.place_starts(site, buildable_area, roadside.starts)
    parts = shapely.get_parts(buildable_area.usable)
    entries = np.concatenate([shapely.points(starts), cost_surface.roads.lines])
    reached = shapely.STRtree(parts).query(entries, predicate="dwithin", distance=1e-3)[1]
    reachable = shapely.multipolygons(parts[np.unique(reached)])
    cell_size_m = _choose_cell_size(reachable, cell_size_m, pattern)

    grid = clip_grid(reachable, cell_size_m, PATTERNS[pattern], cost_surface.roads)
    grid, start_nodes = insert_points(grid, starts, reachable, cell_size_m)
    flat_surface = CostSurface(Terrain(), cost_surface.roads)
    initial_mesh = build_weighted_mesh(grid, flat_surface, start_nodes, start_nodes[:0], cell_size_m, pattern)
    doors = terminals.place_doors(site, buildable_area, reachable, cost_surface.roads.lines)
    fixed_targets = _place_targets_at_doors(site, initial_mesh, doors, roadside.targets)
    targets = _place_targets(site, buildable_area, reachable, initial_mesh, fixed_targets)

    grid, target_nodes = insert_points(grid, targets, reachable, cell_size_m)
    door_nodes, is_placed = np.full(len(doors), -1), ~np.isnan(doors[:, 0])
    grid, door_nodes[is_placed] = insert_points(grid, doors[is_placed], reachable, cell_size_m)
    mesh = build_weighted_mesh(grid, cost_surface, start_nodes, target_nodes, cell_size_m, pattern)
    mesh = replace(mesh, doors=door_nodes)
    for target in np.flatnonzero(np.isinf(mesh.shortest_paths[0][target_nodes]))[:1]:
        raise terminals.make_unreachable_error(site, buildable_area, int(target), targets[target], starts[0])
    terminals.check_distinct_terminals(site, starts, targets)
    return mesh


def build_weighted_mesh(
    grid: Grid, cost_surface: CostSurface, starts: Ints, targets: Ints, cell_size_m: float, pattern: str
) -> Mesh:
    """Return `grid` as a mesh, with edge lengths and costs from `cost_surface`."""
    xy, (tail, head) = grid.xy, grid.ends.T
    length, cost, grade = cost_surface.terrain.measure_segments(*xy.take(grid.ends.T, axis=0))
    existing, oneway = grid.road >= 0, np.append(cost_surface.roads.oneway, False)[grid.road]
    cost = compute_road_cost(cost, existing, cost_surface.reuse_cost)
    edge_arrays = tail, head, length, cost, grade, existing, oneway, grid.edge_type == OUTLINE_EDGE
    return Mesh(xy, *edge_arrays, starts, targets, cell_size_m, PATTERNS[pattern].max_stretch)


def _choose_cell_size(reachable: shapely.Geometry, cell_size_m: float | None, pattern: str) -> float:
    default = float(f"{math.sqrt(2 * reachable.area / DEFAULT_NODE_COUNT):.2g}")
    if cell_size_m is None:
        return max(default, float(f"{reachable.length / (4 * DEFAULT_NODE_COUNT):.2g}"))
    interior_count = PATTERNS[pattern].nodes_per_cell * reachable.area / cell_size_m / cell_size_m
    node_count = interior_count + 3 * reachable.length / cell_size_m
    if node_count > MAX_NODES:
        raise InputError(
            f"A cell of {cell_size_m:g} m means about {node_count / 1e6:,.1f} million nodes on this site, "
            f"and the limit is {MAX_NODES // 10**6} million. Try --cell {default:g}m, or omit it."
        )
    return cell_size_m


def _place_targets_at_doors(site: Site, mesh: Mesh, doors: Floats, fixed: Floats) -> Floats:
    """Return `fixed`, with each unplaced target that has doors at its door with the shortest route."""
    placed, door_targets = fixed.copy(), site.doors["target"].to_numpy()
    for row, name in enumerate(site.targets["name"]):
        target_doors = doors[(door_targets == name) & ~np.isnan(doors[:, 0])]
        if len(target_doors) and np.isnan(fixed[row, 0]):
            nearest = np.linalg.norm(target_doors[:, None] - mesh.xy, axis=2).argmin(axis=1)
            placed[row] = target_doors[mesh.shortest_paths[0][nearest].argmin()]
    return placed


def _place_targets(
    site: Site, buildable_area: BuildableArea, reachable: shapely.Geometry, mesh: Mesh, fixed: Floats
) -> Floats:
    labels, geometries = terminals.format_target_labels(site), site.targets.geometry.to_numpy()
    placed, is_unplaced = fixed.copy(), np.isnan(fixed[:, 0])
    is_polygon = is_unplaced & (shapely.get_dimensions(geometries) == 2)
    for i in np.flatnonzero(is_unplaced & ~is_polygon):
        placed[i] = terminals.place_point(labels[i], geometries[i], buildable_area, reachable)
    if is_polygon.any():
        route = mesh.shortest_paths[0]
        xy, route = mesh.xy[np.isfinite(route)], route[np.isfinite(route)]
        # Adjacent targets with the same nearest corner would otherwise share a road endpoint.
        for occupied in [*mesh.xy[mesh.starts], *placed[~is_polygon]]:
            route[np.hypot(*(xy - occupied).T) < buildable_area.road_width_m] += OCCUPIED_PENALTY_M
        for i in np.flatnonzero(is_polygon):
            placed[i] = terminals.place_polygon(labels[i], geometries[i], buildable_area, xy, route)
            route[np.hypot(*(xy - placed[i]).T) < buildable_area.road_width_m] += OCCUPIED_PENALTY_M
    return placed
