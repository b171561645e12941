"""Every metric of a plan, which is a site and its work items."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, Ints, Mask
from cdgeo.assessment.entry_points import EntryPoints, find_entry_points, with_entry_points
from cdgeo.assessment.network_assessment import Assumptions, NetworkAssessment
from cdgeo.assessment.offroad.obstacles import find_exposed_perimeter, find_secured_paths, measure_min_time
from cdgeo.assessment.offroad.offroad_problem import AdversaryPath
from cdgeo.assessment.trips import Detours, compute_detours
from cdgeo.errors import InputError, emit_warning
from cdgeo.model.work_item import WORK_KINDS, WorkItem, assign_ids, collect_geometries, select_items
from cdgeo.network.gaps import describe_unreachable
from cdgeo.network.measured import MeasuredNetwork, measure_network
from cdgeo.network.model import MAX_CLOSURE_GAP_M
from cdgeo.network.snapped_network import SnappedNetwork
from cdgeo.network.work_items import snap_work_items
from cdgeo.site import Site


class ConstructionStage(NamedTuple):
    """The cumulative length of barrier line and the secured warning time after a stage is built."""

    length_m: float
    secured_s: float


@dataclass(frozen=True, eq=False)
class Assessment:
    """A plan and its metrics, each computed on first use. Times are seconds, and geometry is local metres."""

    network: NetworkAssessment
    work_items: list[WorkItem]  # in construction order, with unique ids
    entry_nodes: Ints  # where other vehicle entry points begin, whether or not `network` counts them

    @property
    def site(self) -> Site:
        """The site as it is, without any work item."""
        return self.network.site

    @property
    def measured(self) -> MeasuredNetwork:
        """The road network with the new roads and closures."""
        return self.network.measured

    @cached_property
    def obstacles(self) -> Geometries:
        """The geometry of each work item that blocks open ground."""
        return collect_geometries(self.work_items, "obstacle")

    def with_obstacles(self, items: Iterable[WorkItem]) -> Self:
        """Return the plan with the obstacle `items` added. The metrics of its network are reused."""
        return replace(self, work_items=assign_ids([*self.work_items, *items]))

    @cached_property
    def secured_paths(self) -> list[AdversaryPath]:
        """The fastest path to each target with every work item built."""
        return find_secured_paths(self.network.offroad_problems, self.network.offroad.paths, self.obstacles)

    @property
    def secured_s(self) -> Floats:
        """Each target's secured warning time."""
        return np.array([path.time_s for path in self.secured_paths])

    @property
    def relied_on_s(self) -> Floats:
        """The time that must hold at each target: the minimum of `secured_s`, or up to its `response_s`."""
        response_s = self.site.targets["response_s"].to_numpy(float)
        required_s = np.nan_to_num(response_s, nan=np.nanmax([0.0, *response_s]))
        return np.asarray(np.clip(required_s, self.secured_s.min(), self.secured_s))

    @cached_property
    def stages(self) -> list[ConstructionStage]:
        """The result of each stage of the obstacles, in ascending order."""
        problems, paths = self.network.offroad_problems, self.network.offroad.paths
        item_stages = np.array([item.stage for item in select_items(self.work_items, "obstacle")])
        stages, secured_s = list[ConstructionStage](), float(self.secured_s.min())
        for stage in np.unique(item_stages)[::-1]:
            built = self.obstacles[item_stages <= stage]
            secured_s = measure_min_time(problems, paths, built, secured_s) if stages else secured_s
            stages.append(ConstructionStage(float(shapely.length(built).sum()), secured_s))
        return stages[::-1]

    @cached_property
    def perimeter(self) -> Geometries:
        """The boundary segments that must stop a vehicle for `relied_on_s` to hold."""
        outline = self.site.boundary.union_all().boundary
        return find_exposed_perimeter(
            self.network.offroad_problems, self.obstacles, outline, self.relied_on_s
        )

    @cached_property
    def road_ids(self) -> Geometries:
        """The id of the new road that each edge belongs to, or None."""
        roads, items = self.measured.snapped.network, select_items(self.work_items, "road")
        midpoints = shapely.line_interpolate_point(roads.lines[roads.new], 0.5, normalized=True)
        ids = np.full(len(roads.lines), None)
        if items:
            nearest = shapely.STRtree(collect_geometries(items, "road")).nearest(midpoints)
            ids[roads.new] = [items[index].id for index in nearest]
        return ids

    @cached_property
    def before_closures(self) -> SnappedNetwork:
        """The network with only the site's own closures, and with every entry point."""
        snapped = self.measured.snapped.with_closures_at(self.site.closures.geometry.to_numpy())
        return replace(snapped, entry_nodes=self.entry_nodes)

    @property
    def is_newly_closed(self) -> Mask:
        """Whether each edge is closed only by work items."""
        return self.measured.snapped.closed & ~self.before_closures.closed

    @cached_property
    def entry_points(self) -> EntryPoints:
        """The roads across the boundary, other than at the starts, that are open before the new closures."""
        return find_entry_points(self.before_closures, self.site.boundary.union_all())

    def with_entry_nodes(self, entry_nodes: Ints) -> NetworkAssessment:
        """Return the warning times for vehicles that enter at the starts and at `entry_nodes`."""
        snapped = replace(self.measured.snapped, entry_nodes=entry_nodes)
        return replace(self.network, measured=measure_network(snapped, self.network.assumptions.terrain))

    @cached_property
    def closure_edges(self) -> Ints:
        """An edge that each new closure blocks."""
        point, edge = self.measured.snapped.network.find_edges_at(self.network.closure_points)
        return np.asarray(edge[np.unique(point, return_index=True)[1]])

    @cached_property
    def detours(self) -> Detours:
        """The trip that each new closure lengthens most."""
        measured, edges = self.measured, self.closure_edges
        by_edge = compute_detours(self.site, measured.snapped, self.is_newly_closed, measured.profile.length)
        return Detours(by_edge.extra_m[edges], by_edge.trip_names[edges], by_edge.trip_nodes[edges])

    def measure_quantity(self, item: WorkItem) -> float:
        """Return the quantity of `item` in the unit of its kind. A road is measured along the slope."""
        if item.effect == "road":
            return float(self.measured.profile.length[self.road_ids == item.id].sum())
        return float(item.geometry.length) if WORK_KINDS[item.kind].unit == "m" else 1.0

    def compute_cost(self, item: WorkItem) -> float:
        """Return the cost of `item`, in metres of new road at cost factor 1."""
        prices, quantity = self.network.assumptions.prices, self.measure_quantity(item)
        if item.effect == "road":
            quantity = float(self.measured.profile.cost[self.road_ids == item.id].sum())
        return quantity * float(getattr(prices, WORK_KINDS[item.kind].rate)) / prices.road_m

    @property
    def cost(self) -> float:
        """The cost of all the work items, in metres of new road at cost factor 1."""
        return sum(map(self.compute_cost, self.work_items), 0.0)


def assess(site: Site, work_items: Iterable[WorkItem], assumptions: Assumptions) -> Assessment:
    """Assess `site` with exactly `work_items` built. Raise InputError if a destination is unreachable."""
    effects: list[str] = [kind.effect for kind in WORK_KINDS.values()]
    items = sorted(
        assign_ids(work_items),
        key=lambda item: (effects.index(item.effect), item.stage, len(item.id), item.id),
    )
    snapped, built_site = snap_work_items(site, items, assumptions.tolerance_m)
    if message := describe_unreachable(built_site, snapped):
        raise InputError(message)
    # The entry points are those before any new closure, which does not make an outside road less accessible.
    snapped = with_entry_points(snapped.with_closures_at(site.closures.geometry.to_numpy()), site)
    snapped, entry_nodes = (
        snapped.with_closures_at(built_site.closures.geometry.to_numpy()),
        snapped.entry_nodes,
    )
    if not assumptions.counts_entry_points:
        snapped = replace(snapped, entry_nodes=entry_nodes[:0])
    roads = shapely.multilinestrings(snapped.network.lines)
    closures = select_items(items, "closure")
    if skipped := [item for item in closures if not roads.dwithin(item.geometry, MAX_CLOSURE_GAP_M)]:
        emit_warning(
            f"Skipped {len(skipped)} of the proposed closures, which are over {MAX_CLOSURE_GAP_M:g} m from "
            f"any road: {', '.join(item.id for item in skipped)}."
        )
    items = [item for item in items if item not in skipped]
    measured = measure_network(snapped, assumptions.terrain)
    return Assessment(
        NetworkAssessment(site, measured, assumptions, collect_geometries(items, "closure")),
        items,
        entry_nodes,
    )
