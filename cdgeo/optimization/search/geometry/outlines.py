"""The targets' outlines and doors, as read-only data for the kernels."""

import math
from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Complexes, Floats, Ints, Records, as_complex, make_record_dtype
from cdgeo.jit import routine
from cdgeo.jit.references import pass_by_reference
from cdgeo.mesh.buildable_area import extract_outline_segments
from cdgeo.mesh.doors import Doors
from cdgeo.mesh.plane import clamp, dot
from cdgeo.model.vehicle import VEHICLE_HALF_WIDTH_M
from cdgeo.optimization.search.geometry.tree import Vertex
from cdgeo.optimization.search.params import PARAMS

SIDE = make_record_dtype(a=complex, b=complex, inverse=complex)  # 1 / (b - a), which avoids a division
OUTLINE = make_record_dtype(
    first=int,  # its sides are sides[first:last]
    last=int,
    first_probe=int,  # its sample points are probes[first_probe:last_probe]
    last_probe=int,
    first_door=int,  # its road may end on doors[first_door:last_door]
    last_door=int,
    default_door=complex,  # or here, at the mesh's target node
    driveway_distance=float,  # to an existing road that ends there and stays open; else infinite
    low=complex,  # corners of its bounding box
    high=complex,
    margin=float,  # a vehicle counts as arrived at this distance
)


@pass_by_reference
class Outlines(NamedTuple):
    """Each target's shape. A point target has one side of zero length."""

    targets: Records  # OUTLINE
    sides: Records  # SIDE
    doors: Records  # SIDE
    probes: Complexes


def build_outlines(doors: Doors, default_doors: Complexes, driveway_distances: Floats) -> Outlines:
    """Simplify the targets' shapes, and select sample points on each."""
    params, geometries = PARAMS.offroad, doors.target_geometries
    shells = [_remove_holes(geometry) if geometry.area else geometry for geometry in geometries]
    max_side_m = np.maximum(shapely.length(shells) / params.min_outline_sides, params.min_side_m)
    simplified = shapely.simplify(shells, params.outline_tolerance_m)
    targets = np.empty(len(geometries), OUTLINE)
    sides, targets["first"], targets["last"] = _build_side_table(
        [extract_outline_segments(shape) for shape in simplified]
    )
    walls, targets["first_door"], targets["last_door"] = _build_side_table(doors.segments)
    short_sides = [extract_outline_segments(shape) for shape in shapely.segmentize(simplified, max_side_m)]
    probes, targets["first_probe"], targets["last_probe"] = _build_side_table(short_sides)
    targets["default_door"], targets["driveway_distance"] = default_doors, driveway_distances
    targets["low"], targets["high"] = as_complex(shapely.bounds(geometries).reshape(-1, 2, 2)).T
    targets["margin"] = VEHICLE_HALF_WIDTH_M * (shapely.area(geometries) > 0)
    return Outlines(targets, sides, walls, probes["a"].copy())


def _remove_holes(polygon: shapely.Geometry) -> shapely.Geometry:
    return shapely.multipolygons(shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(polygon))))


def _build_side_table(groups: list[Floats]) -> tuple[Records, Ints, Ints]:
    """Concatenate `groups` of (n, 2, 2) segments. Also return each group's start and end index."""
    last = np.cumsum([len(group) for group in groups])
    sides = np.empty(last[-1], SIDE)
    sides["a"], sides["b"] = as_complex(np.concatenate(groups)).T
    sides["inverse"] = 1 / np.where(sides["a"] == sides["b"], 1, sides["b"] - sides["a"])
    return sides, np.append(0, last[:-1]), last


@routine
def compute_outline_distance(outlines: Outlines, outline: Vertex, point: complex) -> float:
    """Return the distance from `point` to `outline`."""
    min_squared = math.inf
    for i in range(outline.first, outline.last):
        offset = _project_onto_side(outlines.sides[i], point) - point
        min_squared = min(min_squared, dot(offset, offset))
    return math.sqrt(min_squared)


@routine
def _project_onto_side(side: Vertex, point: complex) -> complex:
    fraction = clamp(((point - side.a) * side.inverse).real, 0.0, 1.0)
    offset = side.b - side.a
    return complex(side.a + complex(offset.real * fraction, offset.imag * fraction))


@routine
def has_doors(outlines: Outlines, row: int) -> bool:
    """Return whether the door of the target in `row` may move. A point target's door may not."""
    return bool(outlines.targets[row].first_door < outlines.targets[row].last_door)


@routine
def find_nearest_door(outlines: Outlines, row: int, point: complex) -> complex:
    """Return the valid door position nearest to `point`, for a target that `has_doors`."""
    outline = outlines.targets[row]
    min_squared, nearest = math.inf, point
    for door in outlines.doors[outline.first_door : outline.last_door]:
        foot = _project_onto_side(door, point)
        if dot(foot - point, foot - point) < min_squared:
            min_squared, nearest = dot(foot - point, foot - point), foot
    return nearest
