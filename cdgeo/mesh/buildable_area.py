"""The area in which a road's centre line may lie."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import shapely

from cdgeo.arrays import Floats, extract_segments
from cdgeo.site.terrain.model import Terrain

if TYPE_CHECKING:
    from cdgeo.site import Site

INSET_M = 0.002  # inset of the buildable area, so that rounding never moves a point outside it
MAX_ROUNDED_VERTICES = 10_000


@dataclass(frozen=True)
class BuildableArea:
    """The obstacles of a site and the area that remains for roads, in local metres."""

    boundary: shapely.Geometry
    blocked: shapely.Geometry  # unbuffered exclusions, polygon targets and places, and masked terrain
    road_width_m: float
    usable: shapely.Geometry  # inside `boundary`, and at least half the road width from `blocked`

    @cached_property
    def coarse_usable(self) -> shapely.Geometry:
        """A superset of `usable` with far fewer vertices. It slightly cuts obstacle corners."""
        return self.boundary.difference(buffer_obstacles(self.blocked, self.road_width_m / 2, quad_segs=2))


def compute_buildable_area(site: Site, road_width_m: float, terrain: Terrain) -> BuildableArea:
    """Compute the area in which the centre line of a road of `road_width_m` may lie."""
    boundary = shapely.union_all(site.boundary.geometry.to_numpy())
    destinations = np.append(site.targets.geometry.to_numpy(), site.places.geometry.to_numpy())
    polygons = destinations[shapely.get_dimensions(destinations) == 2]
    obstacles = [*site.exclusions.geometry, *polygons, terrain.blocked]
    blocked = shapely.geometrycollections(shapely.get_parts(obstacles))
    if shapely.get_num_coordinates(blocked) > MAX_ROUNDED_VERTICES:
        buffered = buffer_obstacles(
            blocked, road_width_m / 2 + INSET_M, join_style="mitre", mitre_limit=1.0, cap_style="square"
        )
    else:
        # The chords of a rounded corner cut up to 1.1% into its circle.
        buffered = buffer_obstacles(blocked, 1.011 * road_width_m / 2 + INSET_M, quad_segs=8)
    usable = boundary.buffer(-INSET_M, join_style="mitre").difference(buffered)
    return BuildableArea(boundary, blocked, road_width_m, usable)


def buffer_obstacles(blocked: shapely.Geometry, distance_m: float, **style: object) -> shapely.Geometry:
    """Return the union of `blocked` buffered by `distance_m`. `style` is passed to `shapely.buffer`."""
    return shapely.disjoint_subset_union_all(shapely.buffer(shapely.get_parts(blocked), distance_m, **style))


def extract_outline_segments(geometry: shapely.Geometry) -> Floats:
    """Return the (n, 2, 2) segments of all rings and lines. A point is a zero-length segment."""
    parts = shapely.get_parts(shapely.get_parts(geometry))
    dimension = shapely.get_dimensions(parts)
    lines = np.concatenate([shapely.get_rings(parts[dimension == 2]), parts[dimension == 1]])
    points = shapely.get_coordinates(parts[dimension == 0])
    return np.concatenate([extract_segments(lines)[0], np.stack([points, points], axis=1)])
