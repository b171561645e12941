"""The search's interface to the rest of cdgeo: it takes a meshed site and returns verified layouts."""

import logging
import math
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, Mask, as_complex, as_xy
from cdgeo.mesh.build import CostSurface, Mesh
from cdgeo.mesh.buildable_area import BuildableArea
from cdgeo.mesh.doors import Doors
from cdgeo.mesh.routes import build_mesh_graph, compute_shortest_routes, find_served_door
from cdgeo.model.objective import Objective
from cdgeo.optimization.layout import RoadLayout, WarmStartRoute
from cdgeo.optimization.rules import RoadRules
from cdgeo.optimization.search.barrier_cost import ShieldingData, build_shielding_data
from cdgeo.optimization.search.context import SearchContext, build_search_context
from cdgeo.optimization.search.geometry.convert import (
    build_lines,
    convert_to_corners,
    convert_to_vertices,
    extract_line_corners,
    extract_route_corners,
)
from cdgeo.optimization.search.geometry.door_distances import DoorDistanceRasters, compute_door_distances
from cdgeo.optimization.search.geometry.tree import TARGET, Vertices, create_initial_vertices
from cdgeo.optimization.search.lns import Candidate, LnsRun, ProblemData
from cdgeo.optimization.search.rounds import search_layouts
from cdgeo.optimization.search.routing.graph import apply_steiner_bias, build_routing_graph
from cdgeo.optimization.search.search_objective import SearchObjective
from cdgeo.optimization.search.tuning import Tuning
from cdgeo.optimization.verify import VerificationContext, find_violations
from cdgeo.parallel.runner import SearchOptions
from cdgeo.progress import ProgressCallback

logger = logging.getLogger(__name__)

MIN_COST_OBJECTIVE = SearchObjective(budget=math.inf, estimated_score=0.0, objective=Objective(goal=0.0))


class MeshedSite(NamedTuple):
    """The site data that does not depend on the rules."""

    buildable_area: BuildableArea
    cost_surface: CostSurface
    mesh: Mesh
    pattern: str  # of the routing graph
    doors: Doors
    target_weights: Floats


@dataclass(frozen=True)
class Solver:
    """A site, its rules, and the precomputed tables for finding buildable roads on it."""

    site: MeshedSite
    rules: RoadRules
    verification_context: VerificationContext
    data: ProblemData

    def with_rules(self, rules: RoadRules) -> Solver:
        """Return a solver for the same site with different `rules`."""
        return build_solver(self.site, rules, self.data.tuning)

    def relax_constraints(self, rules: RoadRules) -> Solver:
        """Return a solver with `rules` for a short trial. It reuses the routing graph if possible."""
        changes_spacing = rules.junction_spacing != self.rules.junction_spacing
        if (changes_spacing and self.data.has_existing_roads) or rules.max_grade != self.rules.max_grade:
            return self.with_rules(rules)
        context, initial_vertices = _build_context_and_vertices(
            self.site, rules, self.verification_context, self.data.context.door_distances
        )
        data = replace(self.data, context=context, initial_vertices=initial_vertices)
        return replace(self, rules=rules, data=data)

    def with_target_weights(self, target_weights: Floats) -> Solver:
        """Return a solver with different `target_weights`."""
        site = self.site._replace(target_weights=target_weights)
        return replace(self, site=site).relax_constraints(self.rules)

    def with_shared_zone(self, lines: Geometries) -> Solver:
        """Return a solver in which the existing roads along `lines` are one zone with other traffic."""
        roads = self.site.cost_surface.roads
        midpoints = shapely.line_interpolate_point(lines, 0.5, normalized=True)
        zone = roads.zone.copy()
        zone[shapely.STRtree(roads.lines).nearest(midpoints)] = -1 - abs(zone).max()
        cost_surface = replace(self.site.cost_surface, roads=roads._replace(zone=zone))
        site = self.site._replace(cost_surface=cost_surface)
        return replace(self, site=site).relax_constraints(self.rules)

    def with_shielding(self, obstacles: Geometries) -> Solver:
        """Return a solver that estimates barrier lines, given `obstacles` that already block vehicles."""
        return replace(self, data=replace(self.data, shielding=_build_site_shielding(self.site, obstacles)))

    def find_best_layout(
        self,
        search_objective: SearchObjective,
        initial_layouts: list[RoadLayout],
        options: SearchOptions,
        *,
        rounds: int | None = None,
        stage: str = "Searching",
        min_score: float = 0.0,
    ) -> RoadLayout | None:
        """Return the best feasible layout that passes verification, or None.

        It is no worse than any feasible layout in `initial_layouts`, and the search continues from the last
        one. A layout that scores below `min_score` is discarded without verification.
        """
        candidates = [
            candidate
            for layout in initial_layouts
            if (candidate := self._build_candidate(layout.corners, search_objective))
        ]
        # They were optimised for other goals, so sort the one with the lowest loss for this goal last.
        if search_objective.barrier_model:
            candidates.sort(key=lambda candidate: -candidate.metrics.loss)
        rounds = rounds or self.data.tuning.rounds.rounds
        ranked = search_layouts(self.data, search_objective, candidates, options, rounds, stage)
        for candidate in filter(search_objective.is_feasible, ranked):
            if candidate.metrics.score < min_score:
                break
            layout = self._build_layout(candidate)
            violations = find_violations(
                layout.lines, layout.existing, layout.targets, self.rules, self.verification_context
            )
            if (violation := next(violations, None)) is None:
                return layout
            logger.error(
                "A layout failed verification of the rule %r at %s, and was discarded. This is a bug in "
                "cdgeo: the result satisfies the rules, but its warning time may be suboptimal.",
                violation.rule,
                violation.location,
            )
        return None

    def convert_existing_roads(self, lines: Geometries) -> RoadLayout | None:
        """Return `lines` as an initial layout, or None unless they form a tree ending at the targets."""
        corners = extract_line_corners(lines, self.data.initial_vertices)
        candidate = self._build_candidate(corners, MIN_COST_OBJECTIVE)
        return candidate and self._build_layout(candidate)

    def convert_saved_routes(self, routes: list[WarmStartRoute], is_included: Mask) -> RoadLayout | None:
        """Return a saved plan's `routes` as an initial layout, or None if they cannot meet the rules."""
        corners = extract_route_corners(list(compress(routes, is_included)), self.data.initial_vertices)
        candidate = self._build_candidate(corners, MIN_COST_OBJECTIVE)
        return candidate and self._build_layout(candidate)

    def compile_kernels(self, progress: ProgressCallback) -> None:
        """Compile the search kernels, unless they are cached."""
        self._create_run(MIN_COST_OBJECTIVE).compile_kernels(progress)

    def estimate_offroad_score(self, layout: RoadLayout, search_objective: SearchObjective) -> float:
        """Return the search's estimate of the off-road score of `layout`."""
        candidate = self._build_candidate(layout.corners, search_objective)
        return candidate.offroad if candidate else 0.0

    def _create_run(self, search_objective: SearchObjective) -> LnsRun:
        data, barrier_model = self.data, search_objective.barrier_model
        weights = search_objective.compute_weights(data, None, 1.0)
        return LnsRun(data, weights, search_objective.estimated_score, [0], barrier_model)

    def _build_candidate(self, corners: Floats | None, search_objective: SearchObjective) -> Candidate | None:
        vertices = None if corners is None else convert_to_vertices(corners, self.data.initial_vertices)
        return None if vertices is None else self._create_run(search_objective).repair_layout(vertices)

    def _build_layout(self, candidate: Candidate) -> RoadLayout:
        vertices, metrics = candidate.vertices, candidate.metrics
        targets = vertices[vertices["kind"] == TARGET]
        lines, existing = build_lines(vertices)
        return RoadLayout(
            lines,
            existing,
            self.rules,
            starts=self.verification_context.starts,
            targets=as_xy(targets["position"]),
            warning_distance_m=targets["warning_distance_m"],
            score=metrics.score,
            cost=metrics.cost,
            corners=convert_to_corners(vertices),
            offroad_estimate=candidate.offroad,
        )


def build_solver(site: MeshedSite, rules: RoadRules, tuning: Tuning) -> Solver:
    """Precompute the tables for `site` under `rules`."""
    mesh, verification_context = site.mesh, build_verification_context(site, rules)
    door_distances = compute_door_distances(mesh, verification_context.mesh_graph, site.doors.nodes)
    context, initial_vertices = _build_context_and_vertices(site, rules, verification_context, door_distances)
    max_routes = initial_vertices["max_route"][initial_vertices["kind"] == TARGET]
    graph = build_routing_graph(
        site.buildable_area.coarse_usable, mesh, site.cost_surface, site.pattern, max_routes, context
    )
    points = as_complex(mesh.xy)
    steiner_graph = apply_steiner_bias(graph, points[mesh.starts], points[mesh.targets])
    has_roads = len(site.cost_surface.roads.lines) > 0
    shielding = _build_site_shielding(site, np.empty(0, object)) if has_roads else None
    data = ProblemData(context, graph, steiner_graph, initial_vertices, tuning, shielding)
    return Solver(site, rules, verification_context, data)


def _build_site_shielding(site: MeshedSite, obstacles: Geometries) -> ShieldingData:
    roads = site.cost_surface.roads
    return build_shielding_data(
        site.buildable_area.boundary, obstacles, roads.lines[~roads.separated], site.doors.target_geometries
    )


def build_verification_context(site: MeshedSite, rules: RoadRules) -> VerificationContext:
    """Return the data that the layouts of `site` are verified against."""
    buildable_area, mesh, doors = site.buildable_area, site.mesh, site.doors
    terrain, roads = site.cost_surface.terrain, site.cost_surface.roads
    # For the detour limit, a building that an existing road serves keeps its door.
    is_served = np.isin(mesh.targets, [mesh.tail[mesh.existing], mesh.head[mesh.existing]])
    nodes = [
        np.array([find_served_door(mesh, door_nodes[0], geometry)])
        if served and len(door_nodes) > 1
        else door_nodes
        for door_nodes, geometry, served in zip(doors.nodes, doors.target_geometries, is_served, strict=True)
    ]
    shortest = compute_shortest_routes(mesh, nodes, buildable_area, terrain, rules.max_grade)
    starts = mesh.xy[mesh.starts]
    mesh_graph = build_mesh_graph(mesh, rules.max_grade) if rules.max_winding else None
    shapes = doors.target_geometries, doors.build_geometries(mesh)
    return VerificationContext(buildable_area, terrain, starts, *shapes, roads, shortest, mesh.xy, mesh_graph)


def _build_context_and_vertices(
    site: MeshedSite, rules: RoadRules, verification: VerificationContext, door_distances: DoorDistanceRasters
) -> tuple[SearchContext, Vertices]:
    starts, targets = as_complex(verification.starts), as_complex(site.mesh.xy[site.mesh.targets])
    context = build_search_context(
        site.buildable_area, site.cost_surface, site.doors, door_distances, rules, starts, targets
    )
    max_routes = verification.shortest_route_m * (rules.max_detour or math.inf)
    return context, create_initial_vertices(starts, targets, site.target_weights, max_routes)
