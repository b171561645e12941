"""The result of every command: an evaluated road layout, with methods to display and save it."""

from __future__ import annotations  # so that inspect.signature works without the plotting libraries

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import geopandas as gpd
import pandas as pd

from cdgeo.network.model import build_exact_network
from cdgeo.results.layers import PlanLayers

if TYPE_CHECKING:
    import folium
    import networkx as nx
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """A road layout and its metrics, as returned by `design` and `evaluate`.

    Every metric is computed from the roads' geometry. Lengths are ground metres, whatever the units of the
    layers' CRS. docs/outputs.md describes each field.
    """

    layers: PlanLayers

    @property
    def cd(self) -> float:
        """The warning distance: the minimum unique distance over all targets, in metres."""
        return float(self.summary["cd_m"])

    @property
    def offroad(self) -> float:
        """The off-road warning time: the minimum seconds to a target if the vehicle may leave the road."""
        return float(self.summary["offroad_s"])

    @property
    def secured(self) -> float:
        """The secured warning time: the off-road warning time with the barrier lines built, in seconds."""
        return self.layers.summary["secured_s"]

    @property
    def score(self) -> float:
        """The metric that `ceiling` bounds, in metres: CD, weighted if the targets' `response_s` differ."""
        return float(self.summary.get("weighted_cd_m", self.cd))

    @property
    def cost(self) -> float:
        """The cost, in metres of new road at cost factor 1."""
        return float(self.summary["cost"])

    @property
    def total_cost(self) -> float:
        """The cost of the roads, the closures and the barrier lines, in metres of new road."""
        return self.layers.summary["total_cost"]

    @property
    def price(self) -> float | None:
        """The monetary cost of the countermeasures, or None if `prices` was not given."""
        return self.layers.summary.get("price")

    @property
    def works(self) -> pd.DataFrame:
        """Each new road, closure and barrier line, in construction order, as in works.csv."""
        return self.layers.works

    @property
    def ceiling(self) -> float | None:
        """An upper bound on `score` for the budget, in metres. None for roads that were only evaluated."""
        return self.layers.summary["ceiling_m"]

    @property
    def roads(self) -> gpd.GeoDataFrame:
        """The roads, split at junctions and directed away from the start."""
        return self.layers.roads

    @property
    def targets(self) -> gpd.GeoDataFrame:
        """The road endpoint of each target, in input order, with its warning distance and time."""
        return self.layers.targets

    @property
    def starts(self) -> gpd.GeoDataFrame:
        """The start points of the roads, in input order."""
        return self.layers.starts

    @property
    def junctions(self) -> gpd.GeoDataFrame:
        """The junctions where routes diverge, with the targets that each reveals."""
        return self.layers.junctions

    @property
    def closures(self) -> gpd.GeoDataFrame | None:
        """The closure points on existing roads. None for a layout that is all new."""
        return self.layers.closures

    @property
    def shortcuts(self) -> gpd.GeoDataFrame:
        """The fastest path, on or off the road, to each target from where its warning time starts."""
        return self.layers.shortcuts

    @property
    def containment(self) -> gpd.GeoDataFrame:
        """The road segments that need a kerb, ditch or barrier for the on-road warning time to be valid."""
        return self.layers.containment

    @property
    def barrier_lines(self) -> gpd.GeoDataFrame:
        """The bollards, cable, ditches or berms that give the secured warning time, by stage."""
        return self.layers.barrier_lines

    @property
    def violations(self) -> gpd.GeoDataFrame | None:
        """Where proposed roads violate a road rule. None unless `evaluate` was given proposed roads."""
        return self.layers.violations

    @property
    def summary(self) -> dict[str, Any]:
        """The metrics and settings, as stored in summary.json."""
        return cast(dict[str, Any], self.layers.summary)

    def explore(self, *, basemap: str | None = None) -> folium.Map:
        """Return the interactive map. It makes no request unless a basemap is turned on.

        Parameters
        ----------
        basemap
            The initially visible basemap: ``"street"``, ``"satellite"``, an xyzservices provider name, or
            a tile URL.
        """
        from cdgeo.export.webmap.page import build_map

        return build_map(self.layers, basemap=basemap)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the layout on matplotlib axes, new ones by default, and return them."""
        from cdgeo.export.plots.plan_figure import draw_plan

        return draw_plan(self.layers, ax)

    def to_networkx(self) -> nx.MultiDiGraph:
        """Return the open roads as a graph in the form that osmnx uses.

        Nodes are numbers with `x` and `y` in the CRS ``G.graph["crs"]``. Edges have `length`, `geometry` and
        the fields of `roads`. ``G.graph["starts"]`` lists the nodes of the starts that have a road, and
        ``G.graph["targets"]`` those of the targets, in order.

        Each road is one edge, directed as it is drawn, so a design is a tree away from its start. Among
        existing roads, `oneway` tells which cannot also be driven the other way.
        """
        import networkx as nx

        roads = self.roads[~self.roads["closed"]] if "closed" in self.roads else self.roads
        network = build_exact_network(roads.geometry.to_numpy())
        node_by_xy = {(x, y): node for node, (x, y) in enumerate(network.xy.tolist())}
        starts, targets = (
            [node_by_xy[point.x, point.y] for point in layer.geometry if (point.x, point.y) in node_by_xy]
            for layer in (self.starts, self.targets)
        )
        graph = nx.MultiDiGraph(crs=roads.crs, starts=starts, targets=targets)
        graph.add_nodes_from((node, {"x": x, "y": y}) for (x, y), node in node_by_xy.items())
        edge_attributes = roads.assign(length=roads["length_m"]).to_dict("records")
        graph.add_edges_from(zip(network.tail.tolist(), network.head.tolist(), edge_attributes, strict=True))
        return graph

    def save(
        self,
        folder: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        formats: Sequence[str] = (),
        basemap: str | None = None,
    ) -> list[Path]:
        """Write design.gpkg, roads.geojson, map.html, plan.png, works.csv and summary.json.

        Returns their paths.

        Parameters
        ----------
        folder
            The output directory, created if missing. Other files in it are not modified.
        overwrite
            Whether to replace existing results.
        formats
            Further exports: ``"pdf"``, ``"shp"``, ``"kml"``, ``"dxf"`` or ``"landxml"``.
        basemap
            As for `explore`.

        Raises
        ------
        InputError
            If results exist and `overwrite` is false, or the directory is not writable. Existing results
            are unchanged.
        """
        from cdgeo.storage.save import save_plan

        return save_plan(self.layers, Path(folder), overwrite=overwrite, formats=formats, basemap=basemap)

    def __repr__(self) -> str:
        warning = f"{self.cd:,.0f} m of warning for {len(self.targets)} targets"
        return f"<Plan: {warning}, {self.offroad:.1f} s off road, cost {self.cost:,.0f}>"

    def _repr_html_(self) -> str:
        from cdgeo.export.notebook import render_plan_html

        return render_plan_html(self.layers)
