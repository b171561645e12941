"""Preprocessing of a design problem: everything that does not depend on the budget."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cdgeo.arrays import Floats, Geometries, Mask
from cdgeo.assessment.entry_points import with_entry_points
from cdgeo.errors import NoLayoutError, emit_warning, suppress_warnings
from cdgeo.graph.bounds.steiner import find_cheapest_tree
from cdgeo.graph.core.problem import GraphProblem
from cdgeo.graph.core.tree import Tree
from cdgeo.mesh.build import CostSurface, Mesh, RoadsideTerminals, build_mesh
from cdgeo.mesh.buildable_area import BuildableArea, compute_buildable_area
from cdgeo.mesh.doors import build_graph_problem, find_doors
from cdgeo.mesh.grid import ExistingRoads
from cdgeo.mesh.routes import compute_shortest_routes
from cdgeo.mesh.terminals import COINCIDENT_M, MAX_DOOR_TO_ROAD_M, PlacementError
from cdgeo.model.objective import Objective, compute_score
from cdgeo.network.measured import MeasuredNetwork, measure_network
from cdgeo.network.model import NODE_TOLERANCE_M, build_exact_network, is_coincident
from cdgeo.network.snapped_network import GAP_WARNING_M, SnappedNetwork, snap_points
from cdgeo.network.snapping import MARKED_END_TOLERANCE_M, snap_site
from cdgeo.optimization.closures.zones import find_zones
from cdgeo.optimization.feasibility import find_cheapest_feasible
from cdgeo.optimization.layout import RoadLayout, merge_forest_edges
from cdgeo.optimization.problem import DesignProblem
from cdgeo.optimization.rules import RoadRules, compute_default_separation, replace_rules, select_rules
from cdgeo.optimization.search.geometry.driveways import compute_passing_distance
from cdgeo.optimization.search.params import PARAMS
from cdgeo.optimization.search.solver import MeshedSite, Solver, build_solver, build_verification_context
from cdgeo.optimization.verify import VerificationContext
from cdgeo.parallel.runner import SearchOptions
from cdgeo.site import Site
from cdgeo.site.model import with_layers

PLACE_WEIGHT = 1e-4  # target weight of a place; the shortest buildable spur satisfies it on any site


@dataclass(frozen=True)
class PreprocessedProblem:
    """A meshed site with resolved rules, reusable for any number of budgets.

    Places that need a new road are appended to the targets, in `problem` and in the layouts.
    """

    problem: DesignProblem
    site: Site  # the input site, without appended places
    rules: RoadRules  # "auto" is resolved to a number; inapplicable rules are None
    buildable_area: BuildableArea
    mesh: Mesh
    door_geometries: Geometries  # per target, the allowed road endpoints
    graph_problem: GraphProblem | None  # for the paper's methods
    shortest_route_m: Floats  # per target
    solver: Solver | None  # for the method "auto"
    min_cost_layout: RoadLayout  # with existing roads at their reuse cost
    cheapest_new_layout: RoadLayout  # new roads only; the base of relative budgets
    relaxed_rules: dict[str, float | None]  # the defaults that were relaxed, by summary key
    existing_network: SnappedNetwork | None = None  # None if the site has no roads

    @property
    def place_needs_road(self) -> Mask:
        """Whether each place needs a new road."""
        return np.asarray(self.site.places["name"].isin(self.problem.site.targets["name"]))

    def measure_layout(self, layout: RoadLayout) -> MeasuredNetwork:
        """Measure `layout` unchanged. Its lines meet only at endpoints, so nothing is snapped."""
        network = build_exact_network(np.asarray(layout.lines))
        starts = shapely.points(layout.starts)
        has_road = shapely.dwithin(starts, shapely.multilinestrings(network.lines), NODE_TOLERANCE_M)
        site = with_layers(self.site, places=self.site.places[self.place_needs_road])
        snapped = snap_points(network, site, starts, has_road, shapely.points(layout.targets))
        return measure_network(snapped.with_closed_edges(np.zeros_like(snapped.closed)), self.problem.terrain)

    @property
    def slope_factor(self) -> float:
        """The maximum ratio of a new road's slope length to its horizontal length."""
        return math.hypot(1, self.rules.max_grade or math.inf) if self.problem.terrain.elevation else 1.0

    @cached_property
    def max_useful_clearance_m(self) -> float:
        """The clearance from targets above which a new road gains nothing: an existing one is nearer."""
        site, separation = self.problem.site, self.rules.separation
        if site.roads.empty or not separation:
            return math.inf
        roads, targets = site.roads.geometry.to_numpy(), site.targets.geometry.to_numpy()
        doors = self.mesh.xy[self.mesh.targets]
        clearance_m = compute_passing_distance(roads, targets, doors, float(separation))
        if clearance_m < separation:
            return float(max(clearance_m, PARAMS.offroad.wall_separations * separation))
        return math.inf

    def cap_offroad_objective(self, objective: Objective) -> Objective:
        """Return `objective` with `max_offroad_score` limited to what the existing roads allow."""
        cap = objective.speed_ratio * self.max_useful_clearance_m if objective.name == "both" else math.inf
        return objective._replace(max_offroad_score=min(objective.max_offroad_score, cap))

    def with_rules(self, **values: float | None) -> PreprocessedProblem:
        """Return a copy with the rule `values` replaced, for computing bounds. It has no solver."""
        return replace(self, rules=replace_rules(self.rules, **values), solver=None)

    def with_target_weights(self, weights: Floats) -> PreprocessedProblem:
        """Return a copy with `weights` as the targets' weights. The mesh is shared."""
        target_weights = np.append(weights, self.problem.target_weights[len(weights) :])
        score = compute_score(self.min_cost_layout.warning_distance_m, target_weights)
        return replace(
            self,
            problem=replace(self.problem, target_weights=target_weights),
            min_cost_layout=replace(self.min_cost_layout, score=score),
            graph_problem=self.graph_problem and replace(self.graph_problem, target_weights=target_weights),
            solver=self.solver and self.solver.with_target_weights(target_weights),
        )

    def with_shared_roads(self, lines: Geometries) -> PreprocessedProblem:
        """Return a copy whose solver treats a road as shared where it meets the existing `lines`."""
        assert self.solver
        return replace(self, solver=self.solver.with_shared_zone(lines))

    def with_max_detour(self, max_detour: float | None) -> PreprocessedProblem:
        """Return a copy with `max_detour` as the detour limit. The mesh is shared."""
        if self.solver is None or max_detour == self.rules.max_detour:
            return self
        rules = replace_rules(self.rules, max_detour=max_detour)
        relaxed = {key: value for key, value in self.relaxed_rules.items() if key != "max_detour"}
        return replace(self, rules=rules, solver=self.solver.with_rules(rules), relaxed_rules=relaxed)


def preprocess_problem(problem: DesignProblem, options: SearchOptions) -> PreprocessedProblem:
    """Mesh the site of `problem`, resolve its rules, and find its cheapest network.

    Raises
    ------
    InputError
        If the site cannot be meshed, or a target is unreachable.
    NoLayoutError
        If no layout satisfies the rules that the caller set.
    """
    options.progress("Meshing", 0.0)
    site, terrain = problem.site, problem.terrain
    area = compute_buildable_area(site, problem.rules.width, terrain)
    preprocess = partial(_preprocess_surface, site, area, options)
    if site.roads.empty:
        return preprocess(_append_place_targets(problem, site.places), CostSurface(terrain))
    existing = snap_site(site)
    is_near_road = existing.is_destination_reachable & (existing.destination_gaps <= GAP_WARNING_M)
    is_served = is_near_road[len(site.targets) :]
    roads, roadside = _extract_existing_roads(problem, existing, is_served)
    problem = _append_place_targets(problem, site.places[~is_served])
    unserved = np.full(((~is_served).sum(), 2), np.nan)
    roadside = roadside._replace(targets=np.vstack([roadside.targets, unserved]))
    with_reuse = preprocess(problem, CostSurface(terrain, roads, problem.reuse_cost), roadside)
    try:
        with suppress_warnings():  # only the cost of this network is used
            cheapest = preprocess(problem, CostSurface(terrain)).min_cost_layout
    except PlacementError, NoLayoutError:
        with suppress_warnings():
            cheapest = preprocess(problem, CostSurface(terrain, roads, 1.0), roadside).min_cost_layout
        emit_warning(
            "No network of new roads alone was found, so the cheapest network, which budgets such as 2x are "
            "multiples of, follows the existing roads at the price of new ones."
        )
    return replace(with_reuse, cheapest_new_layout=cheapest, existing_network=existing)


def _append_place_targets(problem: DesignProblem, places: gpd.GeoDataFrame) -> DesignProblem:
    """Return `problem` with `places` appended to its targets."""
    if places.empty:
        return problem
    targets = pd.concat([problem.site.targets, places[["name", "geometry"]]], ignore_index=True)
    target_weights = np.append(problem.target_weights, np.full(len(places), PLACE_WEIGHT))
    return replace(problem, site=with_layers(problem.site, targets=targets), target_weights=target_weights)


def _preprocess_surface(
    input_site: Site,
    area: BuildableArea,
    options: SearchOptions,
    problem: DesignProblem,
    surface: CostSurface,
    roadside: RoadsideTerminals | None = None,
) -> PreprocessedProblem:
    """Mesh `surface`, and find its minimum-cost layout."""
    meshed, rules = _build_meshed_site(problem, area, surface, roadside)
    site, mesh, doors = problem.site, meshed.mesh, meshed.doors
    options.progress("Meshing", 1.0)
    if problem.method == "auto":
        solver, cheapest = find_cheapest_feasible(build_solver(meshed, rules, problem.tuning), site, options)
        graph_problem, shortest_route_m = None, solver.verification_context.shortest_route_m
    else:
        graph_problem = build_graph_problem(mesh, doors, problem.target_weights)
        solver, cheapest = None, convert_tree_to_layout(mesh, find_cheapest_tree(graph_problem), rules)
        shortest_route_m = compute_shortest_routes(mesh, doors.nodes, area, problem.terrain, None)
    applied_rules = cheapest.rules.summary()
    return PreprocessedProblem(
        problem=problem,
        site=input_site,
        rules=cheapest.rules,
        buildable_area=area,
        mesh=mesh,
        door_geometries=doors.build_geometries(mesh),
        graph_problem=graph_problem,
        shortest_route_m=shortest_route_m,
        solver=solver,
        min_cost_layout=cheapest,
        cheapest_new_layout=cheapest,
        relaxed_rules={key: value for key, value in rules.summary().items() if value != applied_rules[key]},
    )


def prepare_verification(problem: DesignProblem) -> VerificationContext:
    """Return the data that new roads are verified against, without running a search."""
    site, surface, roadside = problem.site, CostSurface(problem.terrain), None
    if not site.roads.empty:
        roads, roadside = _extract_existing_roads(problem, snap_site(site), np.zeros(len(site.places), bool))
        surface = CostSurface(problem.terrain, roads, problem.reuse_cost)
    area = compute_buildable_area(site, problem.rules.width, problem.terrain)
    return build_verification_context(*_build_meshed_site(problem, area, surface, roadside))


def _build_meshed_site(
    problem: DesignProblem, area: BuildableArea, surface: CostSurface, roadside: RoadsideTerminals | None
) -> tuple[MeshedSite, RoadRules]:
    """Mesh `surface` and find the doors. Also return the applicable rules."""
    site, is_auto = problem.site, problem.method == "auto"
    pattern = "sixteen-way" if is_auto else problem.mesh_pattern
    mesh = build_mesh(site, area, surface, problem.cell_size_m, pattern, roadside)
    rules = resolve_rules(problem, mesh.xy[mesh.starts], mesh.xy[mesh.targets])
    target_geometries = site.targets.geometry.to_numpy()
    if not (is_auto and problem.movable_doors):
        target_geometries = shapely.points(mesh.xy[mesh.targets])
    door_targets = pd.Index(site.targets["name"]).get_indexer(site.doors["target"])
    doors = find_doors(mesh, target_geometries, rules.width, door_targets)
    return MeshedSite(area, surface, mesh, problem.mesh_pattern, doors, problem.target_weights), rules


def convert_tree_to_layout(mesh: Mesh, tree: Tree, rules: RoadRules) -> RoadLayout:
    """Convert `tree` on `mesh` to a layout, without smoothing."""
    lines, existing = merge_forest_edges(
        mesh.xy, tree.tail, tree.head, mesh.existing[tree.edge], mesh.targets
    )
    lines = shapely.simplify(lines, 1e-8)
    starts, targets = mesh.xy[mesh.starts], mesh.xy[mesh.targets]
    return RoadLayout(
        lines, existing, rules, starts, targets, tree.unique_distance, float(tree.score), float(tree.cost)
    )


def resolve_rules(problem: DesignProblem, starts: Floats, targets: Floats) -> RoadRules:
    """Return the rules with "auto" resolved to a number, and None for each inapplicable rule."""
    rules = problem.rules
    if problem.method != "auto":
        return select_rules(rules, "width")
    if rules.separation == "auto":
        distance = np.linalg.norm(targets[:, None] - starts, axis=2).min(axis=1)
        rules = replace_rules(rules, separation=compute_default_separation(float(np.median(distance))))
    return rules if problem.terrain.elevation else replace_rules(rules, max_grade=None)


def _extract_existing_roads(
    problem: DesignProblem, existing: SnappedNetwork, served_places: Mask
) -> tuple[ExistingRoads, RoadsideTerminals]:
    """Return the open roads, and the points at which they already serve a start or target."""
    site, target_count = problem.site, len(existing.targets)
    snapped = with_entry_points(existing, site)
    snapped = replace(snapped, places=snapped.places[served_places])
    network, boundary = snapped.network, site.boundary.union_all()
    is_kept = is_coincident(network.lines, problem.kept_roads)
    network = replace(network, keep_open=network.keep_open & ~is_kept)  # kept roads are not public
    zones = find_zones(
        replace(snapped, network=network), boundary, problem.rules.max_detour, may_split=problem.allow_split
    )
    is_usable = ~(np.isin(network.tail, snapped.entry_nodes) | np.isin(network.head, snapped.entry_nodes))
    roads = ExistingRoads(network.lines, network.oneway, network.separated, *zones, is_usable)
    is_start_served = (snapped.starts >= 0) & (snapped.start_gaps <= MARKED_END_TOLERANCE_M)
    is_target_served = snapped.find_reachable_nodes()[snapped.targets] & (
        snapped.destination_gaps[:target_count] <= MAX_DOOR_TO_ROAD_M
    )
    ends = network.xy[np.append(snapped.start_nodes, snapped.targets)]
    is_duplicate = np.tril(np.linalg.norm(ends[:, None] - ends, axis=2) < COINCIDENT_M, k=-1).any(axis=1)
    is_target_served &= ~is_duplicate[-target_count:]
    roadside = RoadsideTerminals(
        np.where(is_start_served[:, None], network.xy[snapped.starts], np.nan),
        np.where(is_target_served[:, None], network.xy[snapped.targets], np.nan),
    )
    return roads.select_roads(~snapped.closed), roadside
