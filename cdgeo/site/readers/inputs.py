"""Convert the argument that a caller passes for a role to layers."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from cdgeo.errors import InputError
from cdgeo.site.readers.files import is_existing_path, read_path
from cdgeo.site.readers.layer import Layer
from cdgeo.site.readers.numbers import parse_coordinates

type Input = str | Path | gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry | Iterable[Input] | None


def flatten_input(role_input: Input) -> list[Any]:
    """Flatten `role_input` into a list. A sequence of shapely geometries becomes one GeoSeries."""
    if role_input is None:
        return []
    if not isinstance(role_input, list | tuple | np.ndarray):
        return [role_input]
    if len(role_input) and all(isinstance(item, shapely.Geometry) for item in role_input):
        return [gpd.GeoSeries(list(role_input))]
    return [item for part in role_input for item in flatten_input(part)]


def read_input_layers(item: Any, role: str, encoding: str | None = None) -> list[Layer]:
    """Read `item`, one element of the input for `role`, into layers."""
    source = f"the given {role}s" if role != "boundary" else "the given boundary"
    if isinstance(item, str) and not is_existing_path(item) and (xy := parse_coordinates(item, 2)):
        item, source = shapely.Point(xy), repr(item)
    if isinstance(item, str | os.PathLike):
        return read_path(os.fspath(item), encoding)
    if isinstance(item, shapely.Geometry):
        item = gpd.GeoSeries([item])
    if isinstance(item, gpd.GeoSeries):
        item = gpd.GeoDataFrame(geometry=item.array)
    if hasattr(item, "is_multigraph") and role == "road":
        item = _convert_road_graph(item)
    if not isinstance(item, gpd.GeoDataFrame) or item.active_geometry_name is None:
        raise InputError(
            f"A {type(item).__name__} cannot be used as a {role}. Pass a path, a GeoDataFrame with a "
            "geometry column, a GeoSeries, a shapely geometry such as Point(x, y), or a list of those."
        )
    return [Layer(item.set_axis(range(1, len(item) + 1)), source, kind="geometry")] if len(item) else []


def describe_input(item: Any) -> str:
    """Return the text that identifies `item` in a run's settings: its path, or its type name."""
    return os.fspath(item) if isinstance(item, str | os.PathLike) else f"<{type(item).__name__}>"


def _convert_road_graph(graph: Any) -> gpd.GeoDataFrame:
    """Convert an osmnx `graph` to lines. Two opposite edges along one line become one two-way road."""
    roads: dict[bytes, dict[str, Any]] = {}
    for tail, head, data in graph.edges(data=True):
        line = _build_edge_line(graph, tail, head, data)
        if graph.is_directed() and (reverse_road := roads.get(line.reverse().wkb)):
            reverse_road["oneway"] = False
            continue
        keys = ("name", "bridge", "tunnel", "layer", "highway", "service", "junction")
        tags = {key: _select_tag_value(data.get(key)) for key in keys}
        oneway = graph.is_directed() or _select_tag_value(data.get("oneway"))
        roads.setdefault(line.wkb, {**tags, "oneway": oneway, "geometry": line})
    if not roads:
        raise InputError("The road graph has no edges. Pass one that covers the site.")
    return gpd.GeoDataFrame(list(roads.values()), crs=graph.graph.get("crs"))


def _build_edge_line(graph: Any, tail: Any, head: Any, data: dict[str, Any]) -> shapely.LineString:
    if not graph.is_directed():
        tail, head = data.get("from", tail), data.get("to", head)
    try:
        endpoints = [shapely.Point(graph.nodes[node]["x"], graph.nodes[node]["y"]) for node in (tail, head)]
    except KeyError as error:
        raise InputError(
            f"The road graph's edge {tail!r} to {head!r} has a node with no coordinates. "
            "Give every node `x` and `y`, as osmnx does."
        ) from error
    line = data.get("geometry") or shapely.LineString(endpoints)
    first_point = shapely.get_point(line, 0)
    return line.reverse() if first_point.distance(endpoints[0]) > first_point.distance(endpoints[1]) else line


def _select_tag_value(value: Any) -> Any:
    """Select one item if `value` is a list, which osmnx creates when an edge's ways differ."""
    return min(value, key=lambda v: (v == "no", str(v))) if isinstance(value, list) else value
