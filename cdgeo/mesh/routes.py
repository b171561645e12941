"""The shortest possible route to each target, against which detours are measured."""

import copy

import numpy as np
import shapely
from scipy.sparse import csr_array

from cdgeo.arrays import (
    Floats,
    Ints,
    build_adjacency_matrix,
    find_points_within,
    label_components,
    trace_predecessors,
)
from cdgeo.mesh.build import Mesh
from cdgeo.mesh.buildable_area import BuildableArea
from cdgeo.site.terrain.model import Terrain

MAX_SIGHT_LINES = 60
FRONTAGE_TOLERANCE_M = 1.0  # extra distance from a wall within which a road still runs along it
PARALLEL_TOLERANCE_M = 0.05  # variation in distance within which a road is parallel to a wall
GRADE_PENALTY_FACTOR = 100.0  # times the length, for an edge twice as steep as allowed


def compute_shortest_routes(
    mesh: Mesh, doors: list[Ints], buildable_area: BuildableArea, terrain: Terrain, max_grade: float | None
) -> Floats:
    """Return the length in metres of the shortest road from any start to any of each target's `doors`.

    On level terrain it is the mesh's shortest path after line-of-sight shortening. On slopes it is the
    shortest path that stays within `max_grade` wherever possible, without shortening.
    """
    if max_grade:
        penalties = compute_grade_penalties(mesh, max_grade)
        weight, predecessors = mesh.compute_shortest_paths(mesh.length + penalties)
    else:
        weight, predecessors = mesh.shortest_paths
    paths = [mesh.xy[trace_predecessors(predecessors, nodes[weight[nodes].argmin()])] for nodes in doors]
    if not terrain.elevation:
        area = copy.copy(buildable_area.coarse_usable)  # threads must not share a prepared geometry
        shapely.prepare(area)
        paths = [_shorten_path(path, area) for path in paths]
    return terrain.measure_lines(np.array([shapely.LineString(path) for path in paths])).length


def find_served_door(mesh: Mesh, arrival_node: int, building: shapely.Geometry) -> int:
    """Return the existing-road node nearest `building`, on the frontage that contains `arrival_node`."""
    tail, head = mesh.tail[mesh.existing], mesh.head[mesh.existing]
    arrival_distance = building.distance(shapely.Point(mesh.xy[arrival_node]))
    existing_nodes = np.union1d(tail, head)
    max_distance = arrival_distance + FRONTAGE_TOLERANCE_M
    near = existing_nodes[find_points_within(building, mesh.xy[existing_nodes], max_distance)]
    is_beside = np.isin(tail, near) & np.isin(head, near)
    component = label_components(len(mesh.xy), tail[is_beside], head[is_beside])
    frontage = near[component[near] == component[arrival_node]]
    distances = shapely.distance(building, shapely.points(mesh.xy[frontage]))
    is_nearer = distances.min() < arrival_distance - PARALLEL_TOLERANCE_M
    return int(frontage[distances.argmin()]) if is_nearer else arrival_node


def build_mesh_graph(mesh: Mesh, max_grade: float | None) -> csr_array:
    """Return the symmetric adjacency of `mesh`, with steep edges lengthened to satisfy `max_grade`."""
    length = mesh.length * np.maximum(~mesh.existing * mesh.grade / (max_grade or np.inf), 1)
    tail, head = np.append(mesh.tail, mesh.head), np.append(mesh.head, mesh.tail)
    return build_adjacency_matrix(len(mesh.xy), tail, head, np.tile(length, 2))


def compute_grade_penalties(mesh: Mesh, max_grade: float) -> Floats:
    """Return a penalty per edge: 0 for existing edges and for grades up to `max_grade`."""
    excess = np.maximum(mesh.grade / max_grade - 1, 0)
    return np.asarray(GRADE_PENALTY_FACTOR * mesh.length * ~mesh.existing * excess)


def _shorten_path(path: Floats, area: shapely.Geometry) -> Floats:
    """Shortcut `path` from alternating ends until its length converges."""
    length = np.inf
    while (line := shapely.LineString(path)).length < 0.9998 * length:
        length = line.length
        path = _shortcut_path(shapely.get_coordinates(line.segmentize(length / 100))[::-1], area)
    return path


def _shortcut_path(path: Floats, area: shapely.Geometry) -> Floats:
    """Connect each corner to the last visible point of a geometrically spaced sample of `path`."""
    corners, exponents = [0], np.linspace(0, 1, MAX_SIGHT_LINES)
    while (current := corners[-1]) < len(path) - 1:
        candidates = current + np.unique(((len(path) - 1 - current) ** exponents).round().astype(int))
        segments = np.stack(np.broadcast_arrays(path[current], path[candidates]), axis=1)
        sight_lines = shapely.linestrings(segments)
        corners.append(int(candidates[shapely.contains_properly(area, sight_lines)].max(initial=current + 1)))
    return path[corners]
