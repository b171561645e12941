"""The layers from which every output is generated."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cdgeo import units
from cdgeo.arrays import Floats, Geometries, Mask
from cdgeo.model.costs import Prices
from cdgeo.model.vehicle import Vehicle
from cdgeo.model.work_item import WORK_KINDS
from cdgeo.site.messages import OSM_ID

if TYPE_CHECKING:
    from cdgeo.results.summary import Summary

SHORTCUT_TIME_RATIO = 0.995  # fraction of the on-road warning time; a slower shortcut is not drawn
EXPORTED_LAYERS = (
    "roads",
    "targets",
    "starts",
    "junctions",
    "closures",
    "shortcuts",
    "containment",
    "barrier_lines",
    "perimeter",
    "boundary",
    "exclusions",
    "costly",
    "places",
    "doors",
    "ways_in",
    "violations",
)


@dataclass(frozen=True)
class PlanLayers:
    """A measured road layout. All frames share one CRS, and docs/outputs.md describes their fields."""

    roads: gpd.GeoDataFrame
    targets: gpd.GeoDataFrame
    starts: gpd.GeoDataFrame
    junctions: gpd.GeoDataFrame
    shortcuts: gpd.GeoDataFrame
    containment: gpd.GeoDataFrame
    barrier_lines: gpd.GeoDataFrame
    perimeter: gpd.GeoDataFrame
    boundary: gpd.GeoDataFrame
    exclusions: gpd.GeoDataFrame
    summary: Summary
    # A row per work item, with the columns of works.csv and its geometry. `kind` is a key of `WORK_KINDS`.
    work_items: gpd.GeoDataFrame
    served: list[list[int]]  # for each road, the rows of `targets` that it leads to
    routes: list[list[int]]  # for each target, the rows of `roads` on its route from a start
    revealed_at: list[int | None]  # for each target, the row in `junctions` of its last ambiguous point
    closures: gpd.GeoDataFrame | None = None
    costly: gpd.GeoDataFrame | None = None
    places: gpd.GeoDataFrame | None = None
    doors: gpd.GeoDataFrame | None = None
    ways_in: gpd.GeoDataFrame | None = None  # vehicle entry points other than the starts
    violations: gpd.GeoDataFrame | None = None
    baseline: gpd.GeoDataFrame | None = None  # lines of the minimum-cost network or the existing network
    trips: gpd.GeoDataFrame | None = None  # rendered but not exported
    reader_names: dict[str, str] = field(default_factory=dict)  # display names for OpenStreetMap ids
    contours: gpd.GeoDataFrame | None = None  # rendered but not exported
    speeds: gpd.GeoDataFrame | None = None  # rendered but not exported
    heights: dict[int, Floats] = field(default_factory=dict)  # `sample_elevation_profile` of each new road

    # By `WorkKind.layer`, for the kinds whose layer is not a field above: `id`, `stage` and geometry.
    other_work_layers: dict[str, gpd.GeoDataFrame] = field(default_factory=dict)

    @property
    def works(self) -> pd.DataFrame:
        """The rows of works.csv."""
        return pd.DataFrame(self.work_items.drop(columns="geometry"))

    @property
    def vehicle(self) -> Vehicle:
        """A vehicle with the summary's constant on-road and off-road speeds."""
        return Vehicle(
            units.parse_speed(self.summary["speed_kmh"]), units.parse_speed(self.summary["offroad_speed_kmh"])
        )

    @property
    def uses_vehicle_dynamics(self) -> bool:
        """Whether all warning times assume a vehicle at maximum acceleration."""
        return self.summary["settings"].get("vehicle") is not None

    @property
    def prices(self) -> Prices:
        """The configured prices, or the default cost weights if there are none."""
        return Prices(**self.summary["settings"].get("prices") or {})

    @property
    def has_barrier_lines(self) -> bool:
        """Whether barrier lines or other obstacles are proposed. If so, they replace `containment`."""
        return bool(self.summary["stages"])

    def select_work_items(self, effect: str) -> gpd.GeoDataFrame:
        """Return the rows of `work_items` whose `WorkKind.effect` is `effect`."""
        kinds = [key for key, kind in WORK_KINDS.items() if kind.effect == effect]
        return self.work_items[self.work_items["kind"].isin(kinds)]

    def get_exported_frames(self) -> dict[str, gpd.GeoDataFrame]:
        """Return the layers that are written to files, by name."""
        frames = {name: frame for name in EXPORTED_LAYERS if (frame := getattr(self, name)) is not None}
        frames |= self.other_work_layers
        if attribution := self.summary.get("attribution"):
            frames["boundary"] = self.boundary.assign(attribution=attribution)
        return frames

    @property
    def is_proposal(self) -> bool:
        """Whether this is a design, or an evaluation of roads or closures that are only proposed."""
        return self.summary["command"] != "evaluate" or "new_m" in self.summary

    def get_highlighted_road_mask(self) -> Mask:
        """Return a mask of the new roads, which is all False if no road is existing."""
        is_new = self.get_new_road_mask()
        return is_new & ~is_new.all()

    def get_new_road_mask(self) -> Mask:
        """Return a mask of the new roads."""
        if "status" in self.roads:
            return np.asarray(self.roads["status"] == "new")
        return np.full(len(self.roads), self.summary.get("command") != "evaluate")

    def list_violation_labels(self) -> list[tuple[shapely.Point, str]]:
        """Return the point and the description of each violation."""
        if self.violations is None:
            return []
        return list(zip(self.violations.geometry, self.violations["description"], strict=True))

    def list_grade_labels(self) -> list[tuple[shapely.Point, str]]:
        """Return the midpoint and maximum grade of each road on a route, by descending grade."""
        if "grade" not in self.roads:
            return []
        roads = self.roads[self.roads["kind"] != "other"].sort_values("grade", ascending=False, kind="stable")
        midpoints = shapely.line_interpolate_point(roads.geometry.to_numpy(), 0.5, normalized=True)
        return [(midpoint, f"{grade:.1%}") for midpoint, grade in zip(midpoints, roads["grade"], strict=True)]

    def list_speed_labels(self, target_name: str) -> list[tuple[shapely.Point, str]]:
        """Return the interior breakpoints of the speed profile of `target_name`, by ascending speed."""
        if self.speeds is None:
            return []
        profile = self.speeds[self.speeds["target"] == target_name]
        breakpoints = profile[1:-1].sort_values("speed_kmh", kind="stable")
        return [(row.geometry, f"{row.speed_kmh:.0f} km/h") for row in breakpoints.itertuples()]

    def list_contour_labels(self) -> list[tuple[shapely.Point, str]]:
        """Return the midpoint and the elevation of the longest contour of each level."""
        if self.contours is None:
            return []
        lines, elevations = self.contours.geometry.to_numpy(), self.contours["height_m"].to_numpy()
        longest = {elevations[row]: lines[row] for row in np.argsort(shapely.length(lines))}
        return [(line.interpolate(0.5, normalized=True), f"{level:g}") for level, line in longest.items()]

    def select_closures(self, *, existing: bool) -> gpd.GeoDataFrame:
        """Return the existing closures if `existing` is True, otherwise the proposed ones."""
        empty = gpd.GeoDataFrame({"reason": [], "kind": []}, geometry=[])
        closures = empty if self.closures is None else self.closures
        return closures[(closures["reason"] == "given") == existing]

    def get_protected_names(self) -> dict[str, str]:
        """Return the `protects` field of each barrier line that has one, keyed by id."""
        lines = self.barrier_lines.dropna(subset="protects")
        return {line.id: line.protects for line in lines.itertuples() if line.protects}

    def list_place_labels(self) -> list[tuple[shapely.Point, str, bool]]:
        """Return each place's representative point, its name, and whether it is a responder."""
        places = [] if self.places is None else self.places.itertuples()
        return [(place.geometry.representative_point(), place.name, place.responder) for place in places]

    def get_responder_starts(self) -> Geometries:
        """Return the points of the starts that the response force comes from."""
        is_responder = self.starts.get("responder", np.zeros(len(self.starts), bool))
        return np.asarray(self.starts.geometry[is_responder])

    @property
    def headline_field(self) -> str:
        """The column of `targets` whose minimum is the plan's first warning time."""
        return "secured_s" if self.has_barrier_lines else "warning_s"

    def rank_targets(self) -> list[int]:
        """Return the target rows, most critical first."""
        score = self.targets[self.headline_field].to_numpy(float)
        if "weighted_cd_m" in self.summary:
            response_s = self.targets["response_s"]
            score = score / response_s.fillna(response_s.max()).clip(lower=1e-3).to_numpy(float)
        is_critical = (self.targets["name"] == self.summary["weakest"]).to_numpy() & (
            not self.has_barrier_lines
        )
        return [int(row) for row in np.lexsort((score, ~is_critical))]

    def find_shortcut_targets(self) -> list[int]:
        """Return the rows of the targets that are reached sooner off road, by ascending `offroad_s`."""
        offroad_s, on_road_s = self.targets["offroad_s"].to_numpy(), self.targets["warning_s"].to_numpy()
        return [
            int(row)
            for row in np.argsort(offroad_s, kind="stable")
            if offroad_s[row] < SHORTCUT_TIME_RATIO * on_road_s[row]
        ]

    def flag_blocked_shortcuts(self) -> Mask:
        """Return a mask of the targets whose shortcut is blocked by the barrier lines."""
        return np.asarray(self.targets["offroad_s"] < SHORTCUT_TIME_RATIO * self.targets["secured_s"])

    def with_display_names(self) -> Self:
        """Return a copy with each OpenStreetMap id replaced by its entry in `reader_names`."""
        if not self.reader_names:
            return self

        def replace_osm_ids(value: Any) -> Any:
            if isinstance(value, pd.DataFrame):
                names = [name for name in value if pd.api.types.is_string_dtype(value[name].dtype)]
                return value.assign(**{name: value[name].map(replace_osm_ids) for name in names})
            if isinstance(value, dict):
                return {key: replace_osm_ids(item) for key, item in value.items()}
            if isinstance(value, str):
                return OSM_ID.sub(lambda match: self.reader_names.get(match[0], match[0]), value)
            return list(map(replace_osm_ids, value)) if isinstance(value, list) else value

        names = [name for name, value in vars(self).items() if isinstance(value, pd.DataFrame)]
        changes = {name: replace_osm_ids(getattr(self, name)) for name in [*names, "summary"]}
        return replace(self, reader_names={}, **changes)

    def unwrap_longitudes(self) -> Self:
        """Return layers whose longitudes continue past 180 degrees if the site spans the antimeridian."""
        west, _, east, _ = self.boundary.total_bounds
        if not (self.boundary.crs.is_geographic and east - west > 180):
            return self
        unwrapped = {
            name: frame.set_geometry(frame.geometry.transform(lambda xy: np.c_[xy[:, 0] % 360, xy[:, 1]]))
            for name, frame in vars(self).items()
            if isinstance(frame, gpd.GeoDataFrame)
        }
        return replace(self, **unwrapped)

    def get_route_lines(self) -> Geometries:
        """Return the geometries of the roads on any target's route."""
        rows = sorted({road for route in self.routes for road in route})
        return np.asarray(self.roads.geometry.iloc[rows])

    def compute_view_extent(self) -> shapely.Polygon:
        """Return the box to display: the whole site, unless the routes cover only a part of it."""
        geometries = [*self.get_route_lines(), *self.targets.geometry, *self.starts.geometry]
        geometries += [label[0] for label in [*self.list_place_labels(), *self.list_violation_labels()]]
        geometries += [*self.work_items.geometry, *self.roads.geometry[self.get_new_road_mask()]]
        geometries += [*self.exclusions.geometry[self.exclusions["outline_of"] != ""]]
        if self.has_barrier_lines:
            geometries += [*self.perimeter.geometry]
        route_extent = shapely.GeometryCollection(geometries).envelope
        site_extent = shapely.GeometryCollection([route_extent, *self.boundary.geometry]).envelope
        if 0 < route_extent.length < 0.75 * site_extent.length:
            return route_extent.buffer(route_extent.length / 30).envelope
        return site_extent


def compute_geometry_digest(frames: dict[str, gpd.GeoDataFrame]) -> str:
    """Hash the coordinates of the roads and closures in `frames`, to detect later edits."""
    geometries = [
        geometry for name in ("roads", "closures") if name in frames for geometry in frames[name].geometry
    ]
    return hashlib.sha256(shapely.get_coordinates(geometries).tobytes()).hexdigest()[:16]


def explode_geometries(frame: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return `frame` with one row per single-part point, line or polygon."""
    frame = frame[~(frame.geometry.is_empty | frame.geometry.isna())]
    while (shapely.get_type_id(frame.geometry.to_numpy()) >= shapely.GeometryType.MULTIPOINT).any():
        frame = frame.explode(ignore_index=True)
    return frame
