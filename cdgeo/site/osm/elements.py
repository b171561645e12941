"""OpenStreetMap nodes, ways and relations from XML extracts and Overpass responses.

Editors and servers write elements unsorted, marked as deleted, or with inline nodes. Neither GDAL nor osmnx
handles these cases, so the elements are normalised first.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import IO, Any
from xml.etree import ElementTree

Element = dict[str, Any]  # in the form of Overpass's JSON
Position = tuple[float, float]  # longitude and latitude

_KINDS = ("node", "way", "relation")
_INVALID_XML_CHARS = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_FIRST_SYNTHETIC_ID = 10**15  # for inline nodes that have no id


@dataclass
class OsmElements:
    """Elements by type and id, with their file's metadata."""

    by_kind: dict[str, dict[int, Element]] = field(default_factory=lambda: {kind: {} for kind in _KINDS})
    bounds: list[tuple[float, ...]] = field(default_factory=list)  # west, south, east, north
    remark: str = ""  # the server's message if it aborted the query

    @classmethod
    def from_json(cls, payload: dict[str, Any]) -> OsmElements:
        """Parse the `payload` of an Overpass response."""
        elements = cls(remark=str(payload.get("remark", "")))
        for element in payload["elements"]:
            elements._add_element(element)
        return elements

    @classmethod
    def from_xml(cls, file: IO[bytes]) -> OsmElements:
        """Read OSM XML, without the elements that an editor has deleted."""
        elements = cls()
        for _, item in ElementTree.iterparse(file):
            if item.tag == "bounds":
                sides = [item.attrib[side] for side in ("minlon", "minlat", "maxlon", "maxlat")]
                elements.bounds.append(tuple(map(float, sides)))
            elif item.tag == "remark":
                elements.remark = (item.text or "").strip()
            elif item.tag in _KINDS:
                if item.get("action") != "delete" and item.get("visible") != "false":
                    elements._add_element(_from_xml(item))
                for _ in item.findall("bounds"):  # an element's own bounds are not the file's
                    elements.bounds.pop()
                item.clear()
        return elements

    def __iter__(self) -> Iterator[Element]:
        """Yield nodes, then ways, then relations, each in order of id."""
        for by_id in self.by_kind.values():
            yield from (by_id[element_id] for element_id in sorted(by_id))

    def find_incomplete(self) -> list[Element]:
        """Return the ways and multipolygons that refer to missing elements."""
        nodes, ways, relations = self.by_kind.values()
        partial_ways = {
            way_id: way for way_id, way in ways.items() if not all(n in nodes for n in way["nodes"])
        }
        incomplete = list(partial_ways.values())
        for relation in relations.values():
            members = (member["ref"] for member in relation["members"] if member["type"] == "way")
            is_area = relation["tags"].get("type") == "multipolygon"
            if is_area and any(way_id not in ways or way_id in partial_ways for way_id in members):
                incomplete.append(relation)
        return incomplete

    def list_positions(self, way: Element) -> list[Position | None]:
        """Return the positions of a way's nodes, with None for each missing node."""
        nodes = map(self.by_kind["node"].get, way["nodes"])
        return [(node["lon"], node["lat"]) if node else None for node in nodes]

    def write_xml(self, file: IO[bytes]) -> None:
        """Write normalised, sorted OSM XML to `file`."""
        file.write(b'<?xml version="1.0" encoding="UTF-8"?>\n<osm version="0.6">\n')
        for element in self:
            item = ElementTree.Element(element["type"], _format_attributes(element, ("id", "lat", "lon")))
            for node_id in element.get("nodes", ()):
                ElementTree.SubElement(item, "nd", ref=str(node_id))
            for member in element.get("members", ()):
                ElementTree.SubElement(item, "member", _format_attributes(member, ("type", "ref", "role")))
            for key, value in element["tags"].items():
                ElementTree.SubElement(item, "tag", k=key, v=str(value))
            file.write(ElementTree.tostring(item, encoding="unicode").encode() + b"\n")
        file.write(b"</osm>\n")

    def _add_element(self, element: Element) -> None:
        kind = element["type"]
        if kind not in _KINDS:
            return
        previous = self.by_kind[kind].get(element["id"], {})
        raw_tags = element.get("tags") or {}
        tags = {key: _sanitize_xml_text(value) for key, value in raw_tags.items() if value is not None}
        normalized = {"type": kind, "id": element["id"], "tags": tags or previous.get("tags", {})}
        if kind == "node":
            normalized |= {"lat": float(element["lat"]), "lon": float(element["lon"])}
        elif kind == "way":
            normalized["nodes"] = self._register_nodes(element) or previous.get("nodes", [])
        else:
            normalized["members"] = element.get("members", [])
            for member in normalized["members"]:
                points = member.pop("geometry", None)
                if points and member["ref"] not in self.by_kind["way"]:
                    self._add_element({"type": "way", "id": member["ref"], "geometry": points})
        self.by_kind[kind][element["id"]] = normalized

    def _register_nodes(self, way: Element) -> list[int]:
        """Return the node ids of `way`, and add its inline nodes."""
        points = way.get("geometry") or []
        node_ids: list[int] = way.get("nodes") or [_derive_node_id(point) for point in points]
        for node_id, point in zip(node_ids, points, strict=False):
            if point and node_id not in self.by_kind["node"]:
                self._add_element({"type": "node", "id": node_id, **point})
        return node_ids


def _sanitize_xml_text(value: object) -> str:
    """Return `value` with U+FFFD for each character that is valid in JSON but not in XML."""
    return _INVALID_XML_CHARS.sub("\ufffd", str(value))


def _derive_node_id(point: dict[str, float] | None) -> int:
    """Return an id derived from the position `point`, so that ways that meet there share a node."""
    if point is None:
        return _FIRST_SYNTHETIC_ID - 1
    return _FIRST_SYNTHETIC_ID + round((point["lat"] + 90) * 1e7) * 2**32 + round((point["lon"] + 180) * 1e7)


def _from_xml(item: ElementTree.Element) -> Element:
    return {
        **item.attrib,
        "type": item.tag,
        "id": int(item.attrib["id"]),
        "tags": {tag.attrib["k"]: tag.attrib["v"] for tag in item.iterfind("tag")},
        "nodes": [int(nd.attrib["ref"]) for nd in item.iterfind("nd[@ref]")],
        "geometry": _parse_inline_points(item),
        "members": [
            {**member.attrib, "ref": int(member.attrib["ref"]), "geometry": _parse_inline_points(member)}
            for member in item.iterfind("member")
        ],
    }


def _parse_inline_points(item: ElementTree.Element) -> list[dict[str, float] | None]:
    points = [
        {"lat": float(nd.attrib["lat"]), "lon": float(nd.attrib["lon"])} if "lat" in nd.attrib else None
        for nd in item.iterfind("nd")
    ]
    return points if any(points) else []


def _format_attributes(values: dict[str, Any], keys: Iterable[str]) -> dict[str, str]:
    return {key: str(values[key]) for key in keys if key in values}
