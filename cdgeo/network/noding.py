"""Noding: connect the segments of a road layer wherever a vehicle can pass from one to another."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, Ints, Mask, as_complex, find_pairs_within, label_components

VERTEX_TOLERANCE_M = 1e-4
# Roads are close together just after a fork, so points within this network distance are not connected again.
CONNECTED_DISTANCE_M = 20.0


class Segments(NamedTuple):
    """Straight road segments between vertices."""

    xy: Floats  # (n_vertices, 2)
    tail: Ints
    head: Ints
    row: Ints  # the index of each segment's source line
    oneway: Mask

    def select_segments(self, index: Ints | Mask) -> Segments:
        """Return the segments at `index`, on the same vertices."""
        return Segments(self.xy, self.tail[index], self.head[index], self.row[index], self.oneway[index])

    def compute_degrees(self) -> Ints:
        """Return the number of segments at each vertex."""
        return np.bincount(np.r_[self.tail, self.head], minlength=len(self.xy))

    def compute_bounding_boxes(self, margin_m: float) -> Geometries:
        """Return each segment's bounding box, expanded by `margin_m`."""
        a, b = self.xy[self.tail], self.xy[self.head]
        corners = np.stack([np.minimum(a, b) - margin_m, np.maximum(a, b) + margin_m], axis=1)
        return np.asarray(shapely.linestrings(corners))  # a diagonal has the same bounds and is faster

    def project_points(self, segment: Ints, xy: Floats) -> Floats:
        """Project each point of `xy` onto the corresponding `segment`."""
        a, b = self.xy[self.tail[segment]], self.xy[self.head[segment]]
        fraction = np.clip(((xy - a) * (b - a)).sum(1) / ((b - a) ** 2).sum(1), 0, 1)[:, None]
        return np.where(fraction == 1, b, a + fraction * (b - a))


def node_lines(lines: Geometries, oneway: Mask, separated: Mask, tolerance_m: float) -> Segments:
    """Return the segments of `lines`, connected at shared vertices, crossings, and gaps at line ends.

    Lines keep their geometry: a gap of up to `tolerance_m` is closed by an extra segment. Bridges and tunnels
    (`separated`) connect to nothing that passes over or under them. Duplicate segments are merged.
    """
    xy, row = shapely.get_coordinates(lines, return_index=True)
    inner = np.flatnonzero(row[:-1] == row[1:])
    input_segments = Segments(xy, inner, inner + 1, row[inner], oneway[row[inner]])
    segments = _node_crossings(_merge_vertices(input_segments), separated)
    is_end = np.ones(len(xy), bool)
    is_end[inner[1:][np.diff(inner) == 1]] = False
    visited_xy = np.empty((0, 2))
    while len(ends := _find_snappable_vertices(segments, xy[is_end], separated, visited_xy)):
        visited_xy = np.r_[visited_xy, segments.xy[ends]]
        if connected := _close_gaps(segments, ends, separated, max(tolerance_m, VERTEX_TOLERANCE_M)):
            segments = _node_crossings(connected, separated)
    return segments


def _merge_vertices(segments: Segments) -> Segments:
    """Merge coincident vertices, and segments that connect the same two vertices."""
    _, first, inverse = np.unique(as_complex(segments.xy), return_index=True, return_inverse=True)
    pairs = find_pairs_within(segments.xy[first], VERTEX_TOLERANCE_M)
    vertex = label_components(len(first), *pairs.T)[inverse]
    xy = segments.xy[np.unique(vertex, return_index=True)[1]]
    merged = segments._replace(xy=xy, tail=vertex[segments.tail], head=vertex[segments.head])
    return _drop_duplicates(merged.select_segments(merged.tail != merged.head))


def _drop_duplicates(segments: Segments) -> Segments:
    """Keep the first of each set of duplicate segments, open in every direction that any of them allows."""
    low, high = np.minimum(segments.tail, segments.head), np.maximum(segments.tail, segments.head)
    _, first, group = np.unique(low * len(segments.xy) + high, return_index=True, return_inverse=True)
    allows_reverse = ~segments.oneway | (segments.tail != segments.tail[first][group])
    oneway = np.bincount(group, weights=allows_reverse) == 0
    return segments._replace(oneway=oneway[group]).select_segments(np.sort(first))


def _split_segments(segments: Segments, segment: Ints, points: Floats) -> Segments:
    """Split each `segment` at the corresponding one of `points`, which are appended as vertices in order."""
    xy, all_segments = np.concatenate([segments.xy, points]), np.arange(len(segments.tail))
    owner = np.concatenate([all_segments, segment, all_segments])
    vertex = np.concatenate([segments.tail, len(segments.xy) + np.arange(len(points)), segments.head])
    order = np.lexsort((np.hypot(*(xy[vertex] - xy[segments.tail[owner]]).T), owner))
    owner, vertex = owner[order], vertex[order]
    inner = np.flatnonzero(owner[:-1] == owner[1:])
    return segments.select_segments(owner[inner])._replace(xy=xy, tail=vertex[inner], head=vertex[inner + 1])


def _node_crossings(segments: Segments, separated: Mask) -> Segments:
    """Split at-grade segments where they cross, and where a vertex of one lies on another."""
    if not len(segments.tail):
        return segments
    boxes = segments.compute_bounding_boxes(VERTEX_TOLERANCE_M)
    one, other = shapely.STRtree(boxes).query(boxes)
    is_at_grade = ~separated[segments.row]
    is_candidate = (one < other) & is_at_grade[one] & is_at_grade[other]
    one, other = one[is_candidate], other[is_candidate]

    touched = np.r_[one, one, other, other]
    vertex = np.r_[segments.tail[other], segments.head[other], segments.tail[one], segments.head[one]]
    points = segments.xy[vertex]
    touches = np.hypot(*(segments.project_points(touched, points) - points).T) <= VERTEX_TOLERANCE_M
    crosses = ~touches.reshape(4, -1).any(0)
    touches &= (vertex != segments.tail[touched]) & (vertex != segments.head[touched])
    crossed, crossings = _find_crossings(segments, one[crosses], other[crosses])
    split = _split_segments(segments, np.r_[touched[touches], crossed], np.r_[points[touches], crossings])
    return _merge_vertices(split)


def _find_crossings(segments: Segments, one: Ints, other: Ints) -> tuple[Ints, Floats]:
    """Return both segments of each (`one`, `other`) pair that crosses, and the intersection for each."""
    complex_xy = as_complex(segments.xy)
    a, b = complex_xy[segments.tail[one]], complex_xy[segments.head[one]]
    c, d = complex_xy[segments.tail[other]], complex_xy[segments.head[other]]
    side_a, side_b = ((a - c) / (d - c)).imag, ((b - c) / (d - c)).imag
    side_c, side_d = ((c - a) / (b - a)).imag, ((d - a) / (b - a)).imag
    crosses = (side_a * side_b < 0) & (side_c * side_d < 0)
    points = np.tile((c * side_d - d * side_c)[crosses] / (side_d - side_c)[crosses], 2)
    return np.r_[one[crosses], other[crosses]], np.c_[points.real, points.imag]


def _find_snappable_vertices(
    segments: Segments, line_ends: Floats, separated: Mask, visited_xy: Floats
) -> Ints:
    """Return the dead ends, and the at-grade line ends and junctions, except those in `visited_xy`."""
    degree = segments.compute_degrees()
    is_separated = separated[segments.row]
    complex_xy = as_complex(segments.xy)
    is_at_grade = (degree > 2) | ((degree > 0) & np.isin(complex_xy, as_complex(line_ends)))
    is_at_grade[np.r_[segments.tail[is_separated], segments.head[is_separated]]] = False
    return np.flatnonzero((is_at_grade | (degree == 1)) & ~np.isin(complex_xy, as_complex(visited_xy)))


def _close_gaps(segments: Segments, ends: Ints, separated: Mask, tolerance_m: float) -> Segments | None:
    """Connect `ends` to the segments within `tolerance_m`. Return None if no connection is added."""
    end, segment, projection = _find_gap_candidates(segments, ends, separated, tolerance_m)
    if not len(end):
        return None
    max_distance_m = CONNECTED_DISTANCE_M + 3 * tolerance_m
    fully_split = _split_segments(segments, segment, projection)
    is_missing = _find_missing_links(fully_split, segments.xy[end], projection, max_distance_m)
    if not is_missing.any():
        return None

    end, split = end[is_missing], _split_segments(segments, segment[is_missing], projection[is_missing])
    new = len(segments.xy) + np.arange(len(end))
    incident_segment = np.zeros(len(segments.xy), np.int64)
    incident_segment[segments.tail] = incident_segment[segments.head] = np.arange(len(segments.tail))
    extended = segments.select_segments(incident_segment[end])
    outwards = extended.head == end
    tail = np.r_[split.tail, np.where(outwards, end, new)]
    head = np.r_[split.head, np.where(outwards, new, end)]
    oneway = np.r_[split.oneway, extended.oneway & (segments.compute_degrees()[end] == 1)]
    return _merge_vertices(Segments(split.xy, tail, head, np.r_[split.row, extended.row], oneway))


def _find_gap_candidates(
    segments: Segments, ends: Ints, separated: Mask, tolerance_m: float
) -> tuple[Ints, Ints, Floats]:
    """Return vertices of `ends`, segments within `tolerance_m`, and the projections, by ascending gap."""
    tree = shapely.STRtree(segments.compute_bounding_boxes(tolerance_m))
    end_index, segment = tree.query(shapely.points(segments.xy[ends]))
    end = ends[end_index]
    projection = segments.project_points(segment, segments.xy[end])
    gap = np.hypot(*(projection - segments.xy[end]).T)
    is_dead_end = segments.compute_degrees()[end] == 1
    can_connect = (gap <= tolerance_m) & (~separated[segments.row[segment]] | is_dead_end)
    end, segment, projection, gap = (values[can_connect] for values in (end, segment, projection, gap))

    # Along a road of short segments, only the nearest segment counts.
    corner = np.r_[segments.tail[segment], segments.head[segment]]
    pair = np.unique(np.r_[end, end] * len(segments.xy) + corner, return_inverse=True)[1]
    min_gap = np.full(len(pair), np.inf)
    np.minimum.at(min_gap, pair, np.r_[gap, gap])
    at_corner = (segments.xy[corner] == np.r_[projection, projection]).all(1)
    is_skipped = (at_corner & (min_gap[pair] < np.r_[gap, gap])) | (corner == np.r_[end, end])
    order = np.argsort(gap, kind="stable")
    order = order[~is_skipped.reshape(2, -1).any(0)[order]]
    return end[order], segment[order], projection[order]


def _find_missing_links(segments: Segments, ends: Floats, projections: Floats, max_distance_m: float) -> Mask:
    """Mask the pairs that are over `max_distance_m` apart by road, after linking the preceding pairs."""
    complex_xy = as_complex(segments.xy)
    tail, head = complex_xy[segments.tail], complex_xy[segments.head]
    short = np.abs(head - tail) <= max_distance_m
    neighbours: dict[complex, set[complex]] = defaultdict(set)
    for a, b in zip(tail[short].tolist(), head[short].tolist(), strict=True):
        neighbours[a].add(b)
        neighbours[b].add(a)
    missing = np.zeros(len(ends), bool)
    pairs = zip(as_complex(ends).tolist(), as_complex(projections).tolist(), strict=True)
    for index, (a, b) in enumerate(pairs):
        if a == b or not _is_within_distance(neighbours, a, b, max_distance_m):
            missing[index] = True
            neighbours[a].add(b)
            neighbours[b].add(a)
    return missing


def _is_within_distance(
    neighbours: dict[complex, set[complex]], source: complex, goal: complex, max_distance_m: float
) -> bool:
    """Return whether a path from `source` to `goal` is shorter than `max_distance_m`."""
    distance, queue = {source: 0.0}, [source]
    for point in queue:
        for neighbour in neighbours[point]:
            new_distance = distance[point] + abs(neighbour - point)
            if new_distance < distance.get(neighbour, max_distance_m):
                if neighbour == goal:
                    return True
                distance[neighbour] = new_distance
                queue.append(neighbour)
    return False
