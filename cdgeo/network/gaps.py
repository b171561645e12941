"""Messages for starts, targets and places that are unreachable or far from the network."""

from dataclasses import replace

import numpy as np
import shapely

from cdgeo.arrays import Geometries, Mask
from cdgeo.errors import emit_warning
from cdgeo.network.model import NODE_TOLERANCE_M
from cdgeo.network.snapped_network import GAP_WARNING_M, MAX_GAP_M, SnappedNetwork
from cdgeo.site import Site
from cdgeo.site.local_grid import format_location
from cdgeo.site.model import collect_destinations

MAX_CAUSES = 4  # per message
MAX_UNDERSHOOT_M = 25.0  # a dead end this close to another road was probably meant to join it
_CLOSURE_CAUSE = "closures block every route to it. Remove one of them"
_ONEWAY_CAUSE = "one-way roads lead only away from it. Check `oneway` and the direction of the lines"


def describe_unreachable(site: Site, snapped: SnappedNetwork) -> str | None:
    """Describe each unreachable destination, with the cause and remedy. Return None if there is none."""
    if not len(snapped.start_nodes):
        return (
            f"No road comes within {MAX_GAP_M:g} m of a start: the nearest is "
            f"{snapped.start_gaps.min():,.0f} m away. Check that the roads belong to this site and have the "
            "right CRS, or move a start onto one."
        )
    names_by_cause: dict[tuple[str, str], list[str]] = {}
    for row, name, role, _ in collect_destinations(site)[~snapped.is_destination_reachable].itertuples():
        is_truncated = len(names_by_cause) >= MAX_CAUSES
        cause = "fix the others first" if is_truncated else _describe_cause(site, snapped, row)
        names_by_cause.setdefault((role, cause), []).append(repr(name))
    sentences = []
    for (role, cause), names in names_by_cause.items():
        noun = f"{role}s" if len(names) > 1 else role
        sentences.append(f"No road reaches {noun} {', '.join(names)}: {cause}.")
    return " ".join(sentences) or None


def warn_about_gaps(site: Site, snapped: SnappedNetwork) -> None:
    """Warn about each start without a road, and each start or destination with a gap over `GAP_WARNING_M`."""
    labels = [f"Start {name!r}" for name in site.starts["name"]]
    labels += [f"{end.role.capitalize()} {end.name!r}" for end in collect_destinations(site).itertuples()]
    gaps = np.append(snapped.start_gaps, snapped.destination_gaps)
    nodes = np.append(snapped.starts, snapped.destination_nodes)
    for label, gap, node in zip(labels, gaps, nodes, strict=True):
        if node < 0 or gap > GAP_WARNING_M:
            outcome = "is skipped" if node < 0 else "is snapped to it"
            emit_warning(f"{label} is {gap:,.0f} m from the nearest road, and {outcome}.")


def _describe_cause(site: Site, snapped: SnappedNetwork, row: int) -> str:
    roads, node = snapped.network, snapped.destination_nodes[row]
    if (gap := snapped.destination_gaps[row]) > MAX_GAP_M:
        return f"the nearest is {gap:,.0f} m away. Draw its road, or move or remove it"
    opened = snapped.with_closed_edges(np.zeros_like(snapped.closed))
    two_way = replace(snapped, network=replace(roads, oneway=np.zeros_like(roads.oneway)))
    unrestricted = two_way.with_closed_edges(opened.closed)
    connector = _find_undershoot(site, snapped, node)
    causes = [] if connector is None else [_describe_gap(site, connector)]
    restrictions = [
        cause
        for relaxed, cause in ((opened, _CLOSURE_CAUSE), (two_way, _ONEWAY_CAUSE))
        if relaxed.find_reachable_nodes()[node]
    ]
    if not restrictions and unrestricted.find_reachable_nodes()[node]:
        restrictions = [f"{_CLOSURE_CAUSE}. Also, {_ONEWAY_CAUSE}"]
    if causes or restrictions:
        return ". Alternatively, ".join(causes + restrictions)
    start_lines = roads.lines[unrestricted.find_reachable_edges()]
    destination_lines = roads.lines[unrestricted.find_nodes_reaching(np.array([node]))[roads.head]]
    return _describe_gap(site, _find_connector(start_lines, destination_lines))


def _find_undershoot(site: Site, snapped: SnappedNetwork, node: int) -> shapely.LineString | None:
    """Return the shortest line from a dead end that would make `node` reachable, up to `MAX_UNDERSHOOT_M`."""
    roads = snapped.network
    is_dead_end = roads.compute_degrees() == 1
    is_dead_end[np.r_[snapped.start_nodes, snapped.destination_nodes]] = False
    sides = snapped.find_reachable_nodes(), snapped.find_nodes_reaching(np.array([node]))
    connectors = []
    for end_side, line_side in (sides, sides[::-1]):
        ends = shapely.points(roads.xy[is_dead_end & end_side])
        lines = _collect_open_lines(site, snapped, line_side)
        if len(ends) and len(lines):
            connectors.append(_find_connector(ends, lines))
    connector = min(connectors, key=shapely.length, default=None)
    return connector if connector is not None and connector.length <= MAX_UNDERSHOOT_M else None


def _collect_open_lines(site: Site, snapped: SnappedNetwork, node_mask: Mask) -> Geometries:
    """Return the open edges between the nodes of `node_mask`, and their closed edges up to the closures."""
    roads = snapped.network
    closures = site.closures.geometry.to_numpy()
    closure_index, edge_index = roads.find_edges_at(closures)
    projections = shapely.get_point(
        shapely.shortest_line(roads.lines[edge_index], closures[closure_index]), 0
    )
    cuts = shapely.union_all(shapely.buffer(projections, NODE_TOLERANCE_M))
    stubs = shapely.get_parts(shapely.difference(roads.lines[snapped.closed], cuts))
    is_attached = shapely.intersects(stubs, shapely.MultiPoint(roads.xy[node_mask]))
    is_open = node_mask[roads.tail] & node_mask[roads.head] & ~snapped.closed
    return np.asarray(np.r_[roads.lines[is_open], stubs[is_attached]])


def _find_connector(geometries: Geometries, others: Geometries) -> shapely.LineString:
    """Return the shortest line between any of `geometries` and any of `others`."""
    (index, other_index), gaps = shapely.STRtree(others).query_nearest(
        geometries, return_distance=True, all_matches=False
    )
    return shapely.shortest_line(geometries[index[gaps.argmin()]], others[other_index[gaps.argmin()]])


def _describe_gap(site: Site, connector: shapely.LineString) -> str:
    location = f"at {format_location(connector.centroid, site.crs, site.output_crs)}"
    if not connector.length:
        return f"the road there only passes over or under the others, {location}. Check its fields"
    return (
        f"the road there stops {connector.length:,.1f} m short of those from the start, {location}. "
        "Join them, or evaluate with a larger --tolerance"
    )
