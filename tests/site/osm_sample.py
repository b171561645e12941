"""A sample OpenStreetMap depot in each extract format, and a mock of Nominatim and Overpass."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import count, pairwise
from urllib.parse import parse_qs, urlsplit
from xml.sax.saxutils import quoteattr

from pyproj import Transformer

from tests.site.samples import ORIGIN, UTM

_TO_DEGREES = Transformer.from_crs(UTM, 4326, always_xy=True)


def to_lonlat(x, y):
    return tuple(round(v, 7) for v in _TO_DEGREES.transform(x + ORIGIN[0], y + ORIGIN[1]))


def make_ring(west, south, east, north):
    return [(west, south), (east, south), (east, north), (west, north), (west, south)]


WAYS = {
    1: (make_ring(0, 0, 1000, 800), {"landuse": "military", "name": "Dépôt Nord"}),
    2: (make_ring(800, 100, 840, 130), {"building": "hangar", "name": "Hangar 1"}),
    3: (make_ring(800, 600, 860, 640), {"building": "hangar", "name": "Hangar 2"}),
    4: (make_ring(400, 500, 420, 520), {"building": "yes"}),
    5: ([(200, 100), (600, 100)], {"aeroway": "runway", "width": "100 ft", "name": "Runway"}),
    6: ([(200, 200), (600, 200)], {"aeroway": "taxiway", "name": "Taxiway"}),
    7: ([(-200, 400), (0, 400), (750, 400)], {"highway": "service", "oneway": "-1"}),
    8: ([(100, 500), (100, 700)], {"railway": "rail", "tunnel": "yes"}),
    9: ([(0, 300), (0, 400), (0, 500)], {"barrier": "fence", "name": "Fence"}),
    10: (make_ring(500, 600, 600, 700), {}),
    11: (make_ring(540, 640, 560, 660), {}),
    12: ([(300, 300), (300, 500)], {"waterway": "stream", "name": "Brook"}),
    13: ([(290, 450), (310, 450)], {"highway": "track", "bridge": "yes"}),
    14: ([(50, 50), (50, 90)], {"highway": "footway"}),
}
GATE = "node/100"
LAKE = {"type": "multipolygon", "natural": "water", "name": "Lake"}


def make_elements():
    """Return the depot's elements in Overpass JSON form."""
    node_ids, nodes, ways = count(101), {(0, 400): 100}, []
    for osm_id, (points, tags) in WAYS.items():
        refs = [nodes.get(point) or nodes.setdefault(point, next(node_ids)) for point in points]
        ways.append({"type": "way", "id": osm_id, "nodes": refs, "tags": dict(tags)})
    osm_elements = [
        {"type": "node", "id": osm_id, **dict(zip(("lon", "lat"), to_lonlat(*point), strict=True))}
        for point, osm_id in nodes.items()
    ]
    osm_elements[0]["tags"] = {"barrier": "gate", "name": "West Gate"}
    members = [{"type": "way", "ref": 10, "role": "outer"}, {"type": "way", "ref": 11, "role": "inner"}]
    return [*osm_elements, *ways, {"type": "relation", "id": 1, "members": members, "tags": dict(LAKE)}]


def with_inline_geometry(osm_elements):
    """Return `osm_elements` in `out geom` form: only tagged ones, each with inline coordinates."""
    positions = {e["id"]: {"lon": e["lon"], "lat": e["lat"]} for e in osm_elements if e["type"] == "node"}
    ways = {e["id"]: e for e in osm_elements if e["type"] == "way"}
    for way in ways.values():
        way["geometry"] = [positions[node_id] for node_id in way["nodes"]]
    for member in osm_elements[-1]["members"]:
        member["geometry"] = ways[member["ref"]]["geometry"]
    return [element for element in osm_elements if element.get("tags")]


def as_xml(osm_elements, header=""):
    def format_attributes(values):
        return " ".join(
            f"{k}={quoteattr(str(v))}" for k, v in values.items() if isinstance(v, str | int | float)
        )

    lines = ['<?xml version="1.0" encoding="UTF-8"?>', '<osm version="0.6">', header]
    for element in osm_elements:
        kind = element["type"]
        lines.append(f"<{kind} {format_attributes({**element, 'type': None})}>")
        lines += [f'<nd ref="{node_id}"/>' for node_id in element.get("nodes", [])]
        lines += [f"<member {format_attributes(member)}/>" for member in element.get("members", [])]
        lines += [f"<tag {format_attributes({'k': k, 'v': v})}/>" for k, v in element.get("tags", {}).items()]
        lines.append(f"</{kind}>")
    return "\n".join([*lines, "</osm>"]).encode()


def as_pbf(osm_elements):
    """Encode elements in the OSM PBF format, without compression or dense nodes."""
    strings = [""]

    def add_string(text):
        strings.append(text)
        return len(strings) - 1

    def encode_varint(n):
        return bytes([n]) if n < 128 else bytes([n & 127 | 128]) + encode_varint(n >> 7)

    def encode_field(number, value):
        if isinstance(value, int):
            return encode_varint(number << 3) + encode_varint(value)
        return encode_varint(number << 3 | 2) + encode_varint(len(value)) + value

    def encode_zigzag(n):
        return 2 * n if n >= 0 else -2 * n - 1

    def encode_packed(number, values):
        return encode_field(number, b"".join(map(encode_varint, values)))

    def encode_deltas(number, values):
        return encode_packed(number, [encode_zigzag(b - a) for a, b in pairwise([0, *values])])

    def encode_element(e):
        tags = e.get("tags", {})
        keys, values = map(add_string, tags), map(add_string, tags.values())
        body = encode_packed(2, keys) + encode_packed(3, values) if tags else b""
        if e["type"] == "node":
            lat, lon = (encode_zigzag(round(e[axis] * 1e7)) for axis in ("lat", "lon"))
            position = encode_field(8, lat) + encode_field(9, lon)
            return encode_field(1, encode_field(1, encode_zigzag(e["id"])) + body + position)
        if e["type"] == "way":
            return encode_field(3, encode_field(1, e["id"]) + body + encode_deltas(8, e["nodes"]))
        roles, refs = zip(*((add_string(m["role"]), m["ref"]) for m in e["members"]), strict=True)
        members = encode_packed(8, roles) + encode_deltas(9, refs) + encode_packed(10, [1] * len(refs))
        return encode_field(4, encode_field(1, e["id"]) + body + members)

    def encode_block(kind, content):
        blob = encode_field(1, content)
        header = encode_field(1, kind) + encode_field(3, len(blob))
        return len(header).to_bytes(4, "big") + header + blob

    groups = b"".join(encode_field(2, encode_element(element)) for element in osm_elements)
    table = encode_field(1, b"".join(encode_field(1, text.encode()) for text in strings))
    header_block = encode_block(b"OSMHeader", encode_field(4, b"OsmSchema-V0.6"))
    return header_block + encode_block(b"OSMData", table + groups)


def make_nominatim_result(geometry=None):
    """Return the Nominatim result for the depot, with `geometry` instead of its outline if given."""
    outline = [to_lonlat(*point) for point in WAYS[1][0]]
    (west, south), (east, north) = outline[0], outline[2]
    return {
        **{"osm_type": "way", "osm_id": 1, "name": "Dépôt Nord", "display_name": "Dépôt Nord, Nevada"},
        **{"importance": 0.3, "lat": south, "lon": west, "boundingbox": [south, north, west, east]},
        "geojson": geometry or {"type": "Polygon", "coordinates": [outline]},
    }


class MockOsmServer(HTTPServer):
    """Mocks both services. Each returns its (status, body) responses in order, then repeats the last."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.nominatim = [(200, [make_nominatim_result()])]
        self.overpass = [(200, {"elements": make_elements()})]
        self.requests, self.paths = [], []

    def stop(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._send_next_response(self.server.nominatim, urlsplit(self.path).query)

    def do_POST(self):
        self._send_next_response(
            self.server.overpass, self.rfile.read(int(self.headers["Content-Length"])).decode()
        )

    def _send_next_response(self, responses, query):
        self.server.requests.append({key: values[0] for key, values in parse_qs(query).items()})
        self.server.paths.append(urlsplit(self.path).path)
        status, body, *missing_bytes = responses.pop(0) if len(responses) > 1 else responses[0]
        data = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(data) + sum(missing_bytes)))
        self.end_headers()
        self.wfile.write(data)

    def log_message(self, *_):
        pass


@contextmanager
def run_mock_server() -> Iterator[MockOsmServer]:
    server = MockOsmServer()
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    try:
        yield server
    finally:
        server.stop()
