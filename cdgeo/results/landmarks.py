"""Describe locations relative to a site's named roads and buildings."""

import math

import geopandas as gpd
import numpy as np
import shapely

from cdgeo.network.model import RoadNetwork
from cdgeo.site import Site
from cdgeo.site.messages import is_descriptive_name

COMPASS_DIRECTIONS = (
    "east",
    "north-east",
    "north",
    "north-west",
    "west",
    "south-west",
    "south",
    "south-east",
)
ADJACENT_DISTANCE_M = 7.5  # a smaller distance is omitted, and a larger one is rounded to 5 m
ENDPOINT_TOLERANCE_M = 2.5  # a barrier line that ends within this distance of an obstacle ends at it
ADDRESS_DISTANCE_M = 40.0  # maximum distance from a building to the road that is its address
ON_ROAD_TOLERANCE_M = 0.1
ROADSIDE_DISTANCE_M = 12.0  # a barrier line within this distance of a road's centre line runs along it


class LandmarkIndex:
    """A spatial index of a site's named features. An unnamed target is identified by its number."""

    def __init__(self, site: Site, roads: RoadNetwork) -> None:
        self.target_names = _list_feature_names(site.targets, "Building")
        self.start_names = _list_feature_names(site.starts, "Gate")
        self.place_names = _list_feature_names(site.places, "Place")
        named = site.exclusions.loc[[is_descriptive_name(name) for name in site.exclusions["name"]]]
        named = named[named.area > 0]
        self._names = [*self.target_names, *self.start_names, *self.place_names, *named["name"]]
        layers = site.targets, site.starts, site.places, named
        self._geometries = shapely.STRtree([geometry for layer in layers for geometry in layer.geometry])
        self._obstacles = site.exclusions[~site.exclusions["drivable"]]
        self._boundary_line = site.boundary.union_all().boundary
        has_name = np.array([is_descriptive_name(name) for name in roads.names], bool)
        self._road_names, self._roads = roads.names[has_name], shapely.STRtree(roads.lines[has_name])

    def describe_position(self, point: shapely.Point) -> str:
        """Describe `point` relative to the nearest landmark, such as "20 m north of Library"."""
        row = self._geometries.nearest(point)
        geometry, name = self._geometries.geometries[row], self._names[row]
        distance_m = geometry.distance(point)
        if distance_m > ADJACENT_DISTANCE_M:
            nearest = shapely.get_point(shapely.shortest_line(geometry, point), 0)
            return f"{5 * round(distance_m / 5):,} m {_compute_compass_direction(nearest, point)} of {name}"
        return f"just {_compute_compass_direction(geometry.centroid, point)} of {name}"

    def format_display_name(self, numbered_name: str, geometry: shapely.Geometry) -> str:
        """Append the nearest road or a compass direction to the `numbered_name` of an unnamed feature."""
        direction = _compute_compass_direction(self._boundary_line.centroid, geometry.representative_point())
        return f"{numbered_name} ({self.find_road_name(geometry, ADDRESS_DISTANCE_M) or direction})"

    def describe_road_position(self, point: shapely.Point) -> str:
        """Describe `point` on a road, such as "on Park Road, 20 m north of Library"."""
        road_name = self.find_road_name(point, ON_ROAD_TOLERANCE_M) or "the road"
        return f"on {road_name}, {self.describe_position(point)}"

    def find_road_name(self, point: shapely.Point, max_distance_m: float) -> str | None:
        """Return the name of the nearest named road within `max_distance_m` of `point`, or None."""
        matches = self._roads.query_nearest(point, max_distance_m)
        return str(self._road_names[matches[0]]) if len(matches) else None

    def describe_barrier_line(self, line: shapely.LineString) -> str:
        """Describe the location of `line` and any obstacles at its endpoints."""
        midpoint = line.interpolate(0.5, normalized=True)
        parts = [self.describe_position(midpoint)]
        if road := self.find_road_name(midpoint, ROADSIDE_DISTANCE_M):
            parts.append(f"by {road}")
        end_names = [name for name in map(self._find_obstacle_name, shapely.get_point(line, [0, -1])) if name]
        if len(set(end_names)) > 1:
            parts.append(f"from {end_names[0]} to {end_names[1]}")
        elif end_names:
            parts.append(f"up to {end_names[0]}")
        return ", ".join(parts)

    def _find_obstacle_name(self, endpoint: shapely.Point) -> str | None:
        if len(matches := self._geometries.query_nearest(endpoint, ENDPOINT_TOLERANCE_M)):
            return str(self._names[matches[0]])
        if len(matches := self._obstacles.sindex.query(endpoint, "dwithin", distance=ENDPOINT_TOLERANCE_M)):
            obstacle = self._obstacles.iloc[matches[0]]
            if is_descriptive_name(obstacle["name"]):
                return str(obstacle["name"])
            if str(obstacle.get("osm_tag", "")).startswith("building"):
                return "a building"
            return "an obstacle" if obstacle.geometry.area else "a fence"
        return "the boundary" if self._boundary_line.dwithin(endpoint, ENDPOINT_TOLERANCE_M) else None


def _compute_compass_direction(origin: shapely.Point, point: shapely.Point) -> str:
    turns = math.atan2(point.y - origin.y, point.x - origin.x) / math.tau
    return COMPASS_DIRECTIONS[round(turns * len(COMPASS_DIRECTIONS)) % len(COMPASS_DIRECTIONS)]


def _list_feature_names(features: gpd.GeoDataFrame, role: str) -> list[str]:
    return [
        name if is_descriptive_name(name) else f"{role} {row + 1}"
        for row, name in enumerate(features["name"])
    ]
