"""Compare two to four plans."""

from __future__ import annotations  # so that inspect.signature works without the plotting libraries

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd
import shapely

from cdgeo.api.evaluate import evaluate
from cdgeo.api.plan import Plan
from cdgeo.api.warm_start import PlanSource, read_plan
from cdgeo.errors import InputError, emit_warning
from cdgeo.export.output_directory import resolve_plan_path
from cdgeo.results.layers import PlanLayers
from cdgeo.site.readers.attributes.fields import make_names_unique
from cdgeo.storage.paths import RASTER_OPTIONS, map_paths

if TYPE_CHECKING:
    from pathlib import Path

    import folium
    from matplotlib.figure import Figure

MAX_PLANS = 4  # more do not fit in one figure
MIN_BOUNDARY_OVERLAP = 0.99  # intersection area over the larger area, for two boundaries to be the same site
ASSUMPTION_LABELS = {  # the settings that the metrics depend on
    "speed": "speed",
    "offroad_speed": "speed on open ground",
    "vehicle": "vehicle",
    "prices": "prices",
    "dem": "elevation",
    "cost_raster": "cost raster",
}


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """A comparison of several plans for one site.

    Attributes
    ----------
    plans
        Each `Plan`, by its name.
    """

    plans: dict[str, Plan]

    @property
    def table(self) -> pd.DataFrame:
        """One row per plan: warning times, countermeasures and cost. docs/editing.md lists the columns."""
        from cdgeo.export.document.comparison import build_comparison_table

        return build_comparison_table(self._layers_by_name)

    def plot(self) -> Figure:
        """Return a figure with the plans in a row above their metrics."""
        from cdgeo.export.document.comparison import build_comparison_figure

        return build_comparison_figure(self._layers_by_name)

    def explore(self, *, basemap: str | None = None) -> folium.Map:
        """Return a map that switches between the plans. `basemap` is as for `Plan.explore`."""
        from cdgeo.export.document.comparison import build_comparison_map

        return build_comparison_map(self._layers_by_name, basemap)

    def save(
        self, folder: str | os.PathLike[str], *, overwrite: bool = False, basemap: str | None = None
    ) -> list[Path]:
        """Write comparison.csv, comparison.png and map.html, and return their paths.

        Raises
        ------
        InputError
            If results exist and `overwrite` is false, or the directory is not writable.
        """
        from cdgeo.export.document.comparison import save_comparison

        return save_comparison(self._layers_by_name, folder, overwrite=overwrite, basemap=basemap)

    @property
    def _layers_by_name(self) -> dict[str, PlanLayers]:
        return {name: plan.layers for name, plan in self.plans.items()}

    def __repr__(self) -> str:
        return f"<Comparison of {len(self.plans)} plans>\n{self.table.round(1)}"


def compare(*plans: PlanSource, names: Sequence[str] | None = None, title: str | None = None) -> Comparison:
    """Compare two to four plans. Warn if their sites or their assumptions differ.

    Parameters
    ----------
    *plans
        Each is a `Plan`, or the path of its output directory or design.gpkg. A saved plan is assessed as it
        now stands, as by `evaluate`.
    names
        One name per plan. The default is the directory's name, or else Plan 1, Plan 2 and so on.
    title
        The title of the figure and the map. The default is the first plan's.

    Raises
    ------
    InputError
        If there are fewer than two or more than four plans, or one cannot be read.
    """
    if not 2 <= len(plans) <= MAX_PLANS:
        raise InputError(f"Give two to {MAX_PLANS} results to compare, not {len(plans)}.")
    if names is not None and len(names) != len(plans):
        raise InputError(f"`names` must have one name per plan: got {len(names)} for {len(plans)} plans.")
    plan_layers = [_load_layers(plan) for plan in plans]
    plan_names = make_names_unique([str(name) for name in names or map(_get_default_name, plans)], "Plan")
    for name, layers in zip(plan_names[1:], plan_layers[1:], strict=True):
        if differences := list(_find_differences(plan_layers[0], layers)):
            emit_warning(
                f"Compare with care: {plan_names[0]} and {name} differ in their {', '.join(differences)}."
            )
    if title:
        plan_layers = [replace(layers, summary=layers.summary | {"title": title}) for layers in plan_layers]
    return Comparison(dict(zip(plan_names, map(Plan, plan_layers), strict=True)))


def _get_default_name(source: PlanSource) -> str:
    if isinstance(source, Plan):
        return ""
    path = resolve_plan_path(source).resolve()
    return path.parent.name if path.name == "design.gpkg" else path.stem


def _load_layers(source: PlanSource) -> PlanLayers:
    if isinstance(source, Plan):
        return source.layers
    return evaluate(read_plan(source)).layers


def _find_differences(first: PlanLayers, other: PlanLayers) -> Iterator[str]:
    first_boundary, other_boundary = (
        layers.boundary.to_crs(first.boundary.crs).make_valid().union_all() for layers in (first, other)
    )
    overlap_area = shapely.intersection(first_boundary, other_boundary).area
    if overlap_area < MIN_BOUNDARY_OVERLAP * max(first_boundary.area, other_boundary.area):
        yield "sites"
    elif set(first.targets["name"]) != set(other.targets["name"]):
        yield "targets"
    elif len(first.starts) != len(other.starts):
        yield "gates"
    for name, label in ASSUMPTION_LABELS.items():
        values = [layers.summary["settings"].get(name) for layers in (first, other)]
        if name in RASTER_OPTIONS:
            values = [map_paths(value, os.path.abspath) for value in values]
        if values[0] != values[1]:
            yield label
