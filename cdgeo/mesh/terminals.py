"""Road terminals: starts and targets, placed in the reachable part of the buildable area."""

from typing import TYPE_CHECKING

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, Ints, find_points_within
from cdgeo.errors import InputError, emit_warning
from cdgeo.mesh.buildable_area import BuildableArea

if TYPE_CHECKING:
    from cdgeo.site import Site

COINCIDENT_M = 0.5
MAX_DOOR_TO_ROAD_M = 15.0  # an existing road within this distance already serves a door


class PlacementError(InputError):
    """A start or target has no distinct position that a new road can reach."""


def format_target_labels(site: Site) -> list[str]:
    """Return each target's label for messages. A place that needs a new road is meshed as a target."""
    place_names = set(site.places["name"])
    return [f"{'Place' if name in place_names else 'Target'} {name!r}" for name in site.targets["name"]]


def place_doors(
    site: Site, buildable_area: BuildableArea, reachable: shapely.Geometry, roads: Geometries
) -> Floats:
    """Return the (n, 2) road endpoints of the doors, with NaN where only an existing road reaches one."""
    placed, width_m = np.full((len(site.doors), 2), np.nan), buildable_area.road_width_m
    for row, door in enumerate(site.doors.itertuples()):
        if reachable.dwithin(door.geometry, max(width_m, COINCIDENT_M)):
            placed[row] = _find_nearest_point(door.geometry, reachable)
        elif not shapely.dwithin(roads, door.geometry, MAX_DOOR_TO_ROAD_M).any():
            raise PlacementError(
                f"No road {width_m:g} m wide can reach the door {door.name!r} of {door.target!r}: the "
                f"nearest buildable area is {reachable.distance(door.geometry):,.0f} m away. Move or delete "
                "the door, or lower --width."
            )
    return placed


def place_starts(site: Site, buildable_area: BuildableArea, fixed: Floats) -> Floats:
    """Return the (n, 2) start points: `fixed`, with each NaN row placed in `buildable_area`."""
    parts = shapely.get_parts(buildable_area.usable)
    if buildable_area.usable.is_empty:
        raise PlacementError(
            f"The exclusions leave no buildable area for a road {buildable_area.road_width_m:g} m wide. "
            "Check that the boundary is not among them, or lower --width."
        )
    placed = fixed.copy()
    for i in np.flatnonzero(np.isnan(fixed[:, 0])):
        name, point = site.starts["name"].iloc[i], site.starts.geometry.iloc[i]
        _check_boundary_distance(f"Start {name!r}", point, buildable_area)
        distance = shapely.distance(parts, point)
        # A start on a fence has buildable area on both sides: select the side with the targets.
        sides = parts[distance <= (distance.min() + buildable_area.road_width_m if distance.min() else 0)]
        side = min(sides, key=lambda part: (site.targets.distance(part).sum(), -part.area))
        placed[i] = _snap_to_area(f"Start {name!r}", point, side)
    return placed


def place_point(
    label: str, point: shapely.Point, buildable_area: BuildableArea, reachable: shapely.Geometry
) -> Floats:
    """Return the road endpoint of the target `point`. Reachability from a start is checked later."""
    _check_boundary_distance(label, point, buildable_area)
    width_m = buildable_area.road_width_m
    is_obstructed = buildable_area.blocked.intersects(point) or reachable.distance(point) <= width_m
    use_any_part = buildable_area.usable.intersects(point) or not is_obstructed
    return _snap_to_area(label, point, buildable_area.usable if use_any_part else reachable)


def place_polygon(
    label: str, polygon: shapely.Geometry, buildable_area: BuildableArea, xy: Floats, route_lengths: Floats
) -> Floats:
    """Return the node of `xy` beside `polygon` with the minimum of `route_lengths`."""
    _check_boundary_distance(label, polygon, buildable_area)
    usable, width_m = buildable_area.usable, buildable_area.road_width_m
    if len(near := find_adjacent_points(polygon, xy, width_m)):
        return np.asarray(xy[near[route_lengths[near].argmin()]])

    distance = shapely.distance(polygon, shapely.points(xy))
    if distance.min() > 2 * width_m and usable.distance(polygon) <= _compute_adjacency_distance(width_m):
        return _find_nearest_point(polygon, usable)  # adjacent area exists, but is unreachable
    emit_warning(f"{label} has no adjacent buildable area, so its road ends {distance.min():.0f} m away.")
    return np.asarray(xy[distance.argmin()])


def find_adjacent_points(polygon: shapely.Geometry, xy: Floats, road_width_m: float) -> Ints:
    """Return the indices of the points `xy` that are near enough to `polygon` to be its door."""
    return find_points_within(polygon, xy, _compute_adjacency_distance(road_width_m))


def _compute_adjacency_distance(road_width_m: float) -> float:
    return 0.55 * road_width_m + 0.01  # slightly more than the obstacle buffer


def check_distinct_terminals(site: Site, starts: Floats, targets: Floats) -> None:
    """Raise PlacementError if a target's road endpoint coincides with another target's or with a start."""
    labels = [label[0].lower() + label[1:] for label in format_target_labels(site)]
    labels += [f"start {name!r}" for name in site.starts["name"]]
    distance = np.linalg.norm(targets[:, None] - np.concatenate([targets, starts]), axis=2)
    if len(conflicts := np.argwhere(np.triu(distance < COINCIDENT_M, k=1))):
        first, second = conflicts[0]
        raise PlacementError(
            f"The roads to {labels[first]} and {labels[second]} would end at the same point, "
            "so no layout can distinguish them. Remove or move one of them."
        )


def make_unreachable_error(
    site: Site, buildable_area: BuildableArea, target: int, endpoint: Floats, start: Floats
) -> PlacementError:
    """Return an error that names the obstacles between the starts and `endpoint`, the end of `target`."""
    parts, width_m = shapely.get_parts(buildable_area.usable), buildable_area.road_width_m
    target_part = parts[shapely.distance(parts, shapely.Point(endpoint)).argmin()]
    start_part = parts[shapely.distance(parts, shapely.Point(start)).argmin()]
    enclosure = shapely.Polygon(target_part.exterior)
    if enclosure.contains(shapely.Point(start)):
        enclosure = shapely.Polygon(start_part.exterior)
    enclosure_buffer = enclosure.exterior.buffer(0.75 * width_m)
    buildings = site.targets[site.targets.area > 0].drop(target, errors="ignore")
    obstacles = [*site.exclusions.itertuples(), *buildings.itertuples()]
    obstacles = [obstacle for obstacle in obstacles if obstacle.geometry.intersects(enclosure_buffer)]
    obstacles.sort(key=lambda row: -row.geometry.buffer(width_m).intersection(enclosure.exterior).length)
    names = list(dict.fromkeys(repr(row.name) if row.name else "an unnamed exclusion" for row in obstacles))
    causes = names if len(names) <= 4 else [*names[:4], f"{len(names) - 4} more"]
    if enclosure.exterior.distance(buildable_area.boundary.boundary) < 0.01:
        causes.append("the boundary")
    tags = list(dict.fromkeys(filter(None, (getattr(obstacle, "osm_tag", "") for obstacle in obstacles))))
    tags.sort(key=lambda tag: tag.startswith("building"))  # suggest crossing a building last
    hint = ""
    if tags:
        hint = f" In OpenStreetMap that is {' and '.join(tags)}: --drop-tag {tags[0]} lets a road cross it."
    return PlacementError(
        f"{format_target_labels(site)[target]} is cut off from every start by "
        f"{' and '.join(causes) or 'masked ground or one-way roads'}. "
        f"Leave a gap more than {width_m:g} m wide, lower --width, or add a start on its side.{hint}"
    )


def _check_boundary_distance(label: str, geometry: shapely.Geometry, buildable_area: BuildableArea) -> None:
    distance = buildable_area.boundary.distance(geometry)
    limit = max(50.0, 0.05 * np.sqrt(buildable_area.boundary.area))
    if distance > limit:
        raise PlacementError(
            f"{label} lies {distance:,.0f} m outside the boundary (limit {limit:,.0f} m). "
            "Move it onto the site, or extend the boundary."
        )


def _find_nearest_point(geometry: shapely.Geometry, area: shapely.Geometry) -> Floats:
    return np.asarray(shapely.get_coordinates(shapely.shortest_line(geometry, area))[1])


def _snap_to_area(label: str, point: shapely.Point, area: shapely.Geometry) -> Floats:
    if (distance := area.distance(point)) > COINCIDENT_M:
        emit_warning(f"{label} is outside the buildable area, and was moved {distance:.1f} m.")
    return _find_nearest_point(point, area)
