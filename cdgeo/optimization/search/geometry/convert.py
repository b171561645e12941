"""Convert a tree's vertices to a layout's lines and corners, and back."""

import numpy as np

from cdgeo.arrays import Floats, Geometries, Mask, as_complex, as_xy, extract_segments
from cdgeo.mesh.plane import POINT_TOLERANCE_M
from cdgeo.optimization.layout import WarmStartRoute, merge_forest_edges
from cdgeo.optimization.search.geometry.tree import INNER, NONE, ROOT, START, TARGET, UNUSED, VERTEX, Vertices

CORNER_COLUMNS = 6


def build_lines(vertices: Vertices) -> tuple[Geometries, Mask]:
    """Return the attached roads as lines between junctions, and a mask of the existing ones."""
    queue = np.flatnonzero((vertices["kind"] == START) & (vertices["parent"] == ROOT)).tolist()
    points = vertices["position"][queue].tolist()
    end_nodes = {start: node for node, start in enumerate(queue)}  # the node at which each piece ends
    edges: list[tuple[int, int, bool]] = []
    for parent_index in queue:
        for i in np.flatnonzero((vertices["parent"] == parent_index) & (vertices["kind"] > START)).tolist():
            vertex, node = vertices[i], end_nodes[parent_index]
            arc = np.cumsum(vertex["chord"] * vertex["rotation"] ** np.arange(vertex["chords"]))
            for point in [vertex["tangent"], *(vertex["tangent"] + arc)]:
                if abs(point - points[node]) > POINT_TOLERANCE_M:
                    edges.append((node, len(points), vertex["existing"]))
                    node = len(points)
                    points.append(point)
            end_nodes[i] = node
            queue.append(i)
    tail, head, existing = np.array(edges, dtype=np.int64).T
    target_nodes = np.array([node for i, node in end_nodes.items() if vertices["kind"][i] == TARGET])
    return merge_forest_edges(as_xy(np.array(points)), tail, head, existing.astype(bool), target_nodes)


def convert_to_corners(vertices: Vertices) -> Floats:
    """Return `vertices` as the table that `RoadLayout.corners` describes."""
    is_used = vertices["kind"] != UNUSED
    row, used = np.cumsum(is_used) - 2, vertices[is_used][1:]
    xy, parent = as_xy(used["position"]), row[used["parent"]]
    return np.column_stack([xy, parent, used["requested_radius"], used["existing"], used["pinned"]])


def extract_line_corners(lines: Geometries, initial_vertices: Vertices) -> Floats | None:
    """Return the corners of `lines`, directed away from the starts, or None if they miss a target."""
    segments, ends = as_complex(extract_segments(lines)[0]), initial_vertices["position"][1:]
    distances = abs(segments[..., None] - ends)
    segments = np.where(distances.min(axis=2) < POINT_TOLERANCE_M, ends[distances.argmin(axis=2)], segments)
    predecessors = {head: tail for tail, head in segments.tolist() if head != tail}
    points = list(dict.fromkeys([*ends.tolist(), *predecessors]))
    row = {point: row for row, point in enumerate(points)}
    n_starts = (initial_vertices["kind"][1:] == START).sum()
    parent = np.array([row.get(predecessors.get(point), NONE) for point in points])
    if len(set(ends.tolist())) < len(ends) or (parent[n_starts:] == NONE).any():
        return None
    is_existing = np.arange(len(points)) >= n_starts
    return np.column_stack([as_xy(np.array(points)), parent, np.zeros(len(points)), is_existing, is_existing])


def extract_route_corners(routes: list[WarmStartRoute], initial_vertices: Vertices) -> Floats:
    """Return the corners of `routes`, one route per target. Each is snapped to its nearest start."""
    starts = initial_vertices["position"][1 : len(initial_vertices) - len(routes)].tolist()
    rows = {point: [NONE, 0.0, False, False] for point in [*starts, *(route.corners[-1] for route in routes)]}
    for route in routes:
        previous = min(starts, key=lambda start: abs(start - route.corners[0]))
        leaves_existing = np.append(route.existing[2:], False)
        columns = [field[1:] for field in route]
        for point, radius, is_existing, leaves in zip(*columns, leaves_existing, strict=True):
            was_pinned = point in rows and rows[point][-1]
            rows[point] = [
                list(rows).index(previous),
                radius,
                is_existing,
                is_existing or leaves or was_pinned,
            ]
            previous = point
    return np.column_stack([as_xy(np.array(list(rows))), list(rows.values())])


def convert_to_vertices(corners: Floats, initial_vertices: Vertices) -> Vertices | None:
    """Return unaligned vertices for `corners`, or None if the table is not a valid tree on this site."""
    n_starts = int((initial_vertices["kind"][1:] == START).sum())
    has_shape = corners.shape[1:] == (CORNER_COLUMNS,) and len(corners) >= len(initial_vertices) - 1
    if not has_shape or not np.isfinite(corners).all():
        return None
    parent = corners[:, 2].astype(np.int64) + 1
    vertices = np.zeros(len(corners) + 1, VERTEX)
    vertices["kind"], vertices["slot"] = INNER, np.arange(len(vertices))
    vertices["child"] = vertices["sibling"] = vertices["conflict"] = NONE
    vertices["position"][1:] = as_complex(corners[:, :2])
    vertices[: len(initial_vertices)] = initial_vertices
    doors = as_complex(corners[n_starts : len(initial_vertices) - 1, :2])
    vertices["position"][1 + n_starts : len(initial_vertices)] = doors
    vertices["requested_radius"][1:], vertices["existing"][1:], vertices["pinned"][1:] = corners[:, 3:].T

    visited = list(range(1, 1 + n_starts))
    for parent_index in visited:
        for i in 1 + n_starts + np.flatnonzero(parent[n_starts:] == parent_index):
            vertices["parent"][i], vertices["sibling"][i] = parent_index, vertices["child"][parent_index]
            vertices["child"][parent_index] = i
            visited.append(int(i))
    ends_in_targets = ((vertices["child"] == NONE) == (vertices["kind"] == TARGET))[1 + n_starts :].all()
    return vertices if len(visited) == len(corners) and ends_in_targets else None
