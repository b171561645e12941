"""An upper bound on off-road distance: the largest target buffer that leaves each target reachable."""

import copy
import math

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from cdgeo.arrays import Floats, Geometries, Ints, Mask, as_complex, build_adjacency_matrix
from cdgeo.assessment.offroad.drivable_area import MAX_DRIVABLE_SLOPE
from cdgeo.graph.core.two_way import find_reachable_nodes
from cdgeo.mesh.grid import PATTERNS, clip_grid
from cdgeo.model.vehicle import VEHICLE_HALF_WIDTH_M
from cdgeo.optimization.preprocessing import PreprocessedProblem

GRID_CELL_COUNT = 3000  # in the buildable area; the bound is loose by about one cell
MAX_OUTLINE_VERTICES = 20_000  # with more, the bound takes longer than the design
ADJACENCY_WIDTHS = 0.6  # road widths from a building within which a node has a clear path to its wall
BISECTION_STEPS = 9


def compute_offroad_bound(preprocessed: PreprocessedProblem) -> float:
    """Return an off-road distance within which, in any layout, some target has another target's road.

    It is infinite where no bound is proved: with existing roads, which may cross any obstacle, and on terrain
    that is passable by road but not off-road.
    """
    terrain, mesh = preprocessed.problem.terrain, preprocessed.mesh
    area = copy.copy(preprocessed.buildable_area.coarse_usable)
    shapely.prepare(area)  # a copy, as threads must not share a prepared geometry
    is_steep = not terrain.find_steep_areas(MAX_DRIVABLE_SLOPE).is_empty
    is_narrow = preprocessed.buildable_area.road_width_m < 3 * VEHICLE_HALF_WIDTH_M
    is_complex = shapely.get_num_coordinates(area) > MAX_OUTLINE_VERTICES
    target_count = len(preprocessed.site.targets)
    if target_count < 2 or mesh.existing.any() or is_steep or is_narrow or is_complex:
        return math.inf
    cell = math.sqrt(area.area / GRID_CELL_COUNT)
    grid = clip_grid(area, cell, PATTERNS["triangulated"])
    (tail, head), nodes = grid.ends.T, shapely.STRtree(shapely.points(grid.xy))
    cells = shapely.get_parts(shapely.polygonize(shapely.linestrings(grid.xy[grid.ends])))
    cells = cells[shapely.intersects(area, shapely.point_on_surface(cells))]
    faces = shapely.STRtree(shapely.polygons(shapely.get_exterior_ring(cells)))
    length = terrain.measure_segments(grid.xy[tail], grid.xy[head]).length
    matrix = build_adjacency_matrix(
        len(grid.xy), np.append(tail, head), np.append(head, tail), np.tile(length, 2)
    )

    def find_face_nodes(geometry: shapely.Geometry) -> Ints:
        touched = faces.query(shapely.get_parts(geometry), "dwithin", VEHICLE_HALF_WIDTH_M / 100)[1]
        xy = shapely.get_coordinates(faces.geometries[np.unique(touched)])
        return np.flatnonzero(np.isin(as_complex(grid.xy), as_complex(xy)))

    starts = find_face_nodes(shapely.multipoints(mesh.xy[mesh.starts]))
    ends = list(map(find_face_nodes, preprocessed.door_geometries[:target_count]))

    def compute_target_distances(target: int) -> Floats:
        """Return, for each node, the length of a feasible path from it to `target`."""
        geometry, door_nodes = preprocessed.problem.site.targets.geometry.iloc[target], ends[target]
        radius_m = ADJACENCY_WIDTHS * preprocessed.buildable_area.road_width_m
        adjacent = nodes.query(geometry, "dwithin", radius_m) if geometry.area else door_nodes[:0]
        adjacent = adjacent[_has_clear_path(preprocessed, nodes.geometries[adjacent], geometry)]
        if len(adjacent):
            return np.asarray(dijkstra(matrix, indices=adjacent, min_only=True) + radius_m)
        door = shapely.Point(mesh.xy[mesh.targets[target]])
        links = shapely.shortest_line(nodes.geometries[door_nodes], door)
        clear = np.flatnonzero(shapely.covers(area, links) & (not geometry.area))
        if not len(clear):
            return np.full(len(grid.xy), np.inf)
        link = clear[shapely.length(links[clear]).argmin()]
        last_leg = terrain.measure_lines(links[[link]]).length[0]
        return np.asarray(dijkstra(matrix, indices=door_nodes[link]) + last_leg)

    distances = np.array([compute_target_distances(target) for target in range(len(ends))])
    nearest, (first, second) = distances.argmin(axis=0), np.partition(distances, 1, axis=0)[:2]
    to_others = [np.where(nearest == row, second, first) for row in range(len(ends))]
    buffer_m = _find_bottleneck_distance(matrix, starts, ends, to_others)
    # Between the edges that it crosses, a route is within half a face's perimeter of that face's nodes.
    slope = math.hypot(1, MAX_DRIVABLE_SLOPE) if terrain.elevation else 1.0
    return float(buffer_m + slope * shapely.length(faces.geometries).max() / 2)


def _has_clear_path(
    preprocessed: PreprocessedProblem, points: Geometries, geometry: shapely.Geometry
) -> Mask:
    """Return whether the straight path from each of `points` to `geometry` clears all obstacles."""
    site = preprocessed.problem.site
    obstacles = np.array([*site.exclusions.geometry[~site.exclusions["drivable"]], *site.targets.geometry])
    is_near = shapely.dwithin(obstacles, geometry, preprocessed.buildable_area.road_width_m)
    obstacles = obstacles[is_near & ~shapely.equals(obstacles, geometry)]
    paths = shapely.shortest_line(points, geometry.buffer(VEHICLE_HALF_WIDTH_M))
    return np.asarray(~shapely.dwithin(paths, shapely.geometrycollections(obstacles), VEHICLE_HALF_WIDTH_M))


def _find_bottleneck_distance(
    matrix: csr_array, starts: Ints, ends: list[Ints], distances: list[Floats]
) -> float:
    """Return a distance to other targets within which every path from `starts` to some target passes."""
    super_source = matrix.shape[0]  # an extra node with arcs to the starts
    heads = np.append(matrix.indices, starts).astype(np.int32)
    indptr, weights = np.append(matrix.indptr, len(heads)).astype(np.int32), np.ones(len(heads))

    def has_path(target: int, buffer_m: float) -> bool:
        # Blocked arcs are redirected to `super_source`.
        arc_heads = np.where(distances[target].take(heads) > buffer_m, heads, super_source)
        graph = csr_array((weights, arc_heads, indptr), (super_source + 1,) * 2)
        return bool(find_reachable_nodes(graph, super_source)[ends[target]].any())

    high = max(np.where(np.isfinite(row), row, 0).max() for row in distances)
    bottleneck_m = math.inf
    for target in range(len(ends)):
        if not has_path(target, high):
            low = 0.0
            for _ in range(BISECTION_STEPS):
                middle = (low + high) / 2
                low, high = (middle, high) if has_path(target, middle) else (low, middle)
            bottleneck_m = high
    return bottleneck_m
