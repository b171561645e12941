"""cdgeo's own parsers return a result or raise InputError for any input.

Random bytes rarely pass header detection, so most inputs are assembled from realistic tokens.
"""

import json
import math
import warnings
from contextlib import contextmanager, suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cdgeo import InputError, units
from cdgeo.decimals import parse_number
from cdgeo.site.osm import tags
from cdgeo.site.osm.features import parse_box, parse_id
from cdgeo.site.readers.attributes import access
from cdgeo.site.readers.attributes.fields import read_fields
from cdgeo.site.readers.attributes.roles import RoleAliases, select_role_features
from cdgeo.site.readers.geojson import check_geojson
from cdgeo.site.readers.numbers import parse_degrees
from cdgeo.site.readers.packed_attributes import unpack_description, unpack_tags
from cdgeo.site.readers.tables.rows import read_csv
from cdgeo.site.readers.text import decode_text

TOKENS = [
    *"0159.,-+ °'\":NSEWOe/;=<>{}[]()\t\n\0²٣",
    "1e999",
    "9" * 400,
    "min",
    "ft",
    "km/h",
    "%",
    "x",
    "=>",
    "way/",
]
TEXT = st.lists(st.sampled_from(TOKENS), max_size=9).map("".join) | st.text(max_size=12)
CELLS = {
    "lat": ["37.5", "37°30'N", "91"],
    "lon": ["-116.5", "116 30 O", "1e999"],
    "x": ["520000", "520,000", "9°E"],
    "y": ["4183000", "-1", "1e30"],
    "zone": ["11S", "60X", "1", "61"],
    "N/S": ["N", "S"],
    "E/W": ["E", "O"],
    "lat min": ["30", "61"],
    "epsg": ["4326", "0", "4978"],
    "wkt": [
        "POINT(1 2)",
        "SRID=4326;LINESTRING(1 2)",
        "CURVEPOLYGON(EMPTY)",
        "TIN(((0 0,1 1,0 0)))",
        "01" * 21,
    ],
    "coordinates": ["37.5, -116.5", "11SNB2080083150", "11S 520800 4183150", "1,2,3", "520000 4183000"],
    "oneway": ["FT", "N", "2"],
    "layer": ["1", "-1"],
    "response_s": ["1:30:00", "2 min", "1,234"],
    "buffer_m": ["5", "-5"],
    "other_tags": ['"bridge"=>"yes"', '{"oneway": [1]}'],
}
COORDINATE_HEADINGS = [["lat", "lon"], ["x", "y"], ["x", "y", "zone"], ["wkt"], ["coordinates"]]
JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | st.sampled_from(["Feature", "Point", "GeometryCollection"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["type", "geometry", "geometries", "coordinates"]), inner)
    ),
    max_leaves=8,
)


@st.composite
def generate_tables(draw):
    headings = draw(st.sampled_from(COORDINATE_HEADINGS))
    headings = headings + draw(st.lists(st.sampled_from(list(CELLS)), max_size=2))
    columns = (st.sampled_from([*CELLS[key], ""]) | st.sampled_from(CELLS[key]) | TEXT for key in headings)
    rows = draw(st.lists(st.tuples(*columns), max_size=2))
    quoted = [[f'"{cell.replace('"', '""')}"' for cell in row] for row in rows]
    text = "\n".join(map(draw(st.sampled_from(",;\t")).join, [headings, *quoted]))
    return text.encode(draw(st.sampled_from(["utf-8", "utf-16", "cp1252"])), "replace")


@contextmanager
def allow_input_error():
    with warnings.catch_warnings(), suppress(InputError):
        warnings.simplefilter("ignore")
        yield


@settings(max_examples=300)
@given(generate_tables() | st.binary(max_size=60), st.sampled_from(["road", "target", "exclusion"]))
def test_read_csv_returns_layer_or_raises_input_error(data, role):
    with allow_input_error():
        table = read_csv(decode_text(data, "a.csv"), "a.csv", "a")
        (layer,) = select_role_features([table], role, RoleAliases())
        assert len(read_fields(layer)) <= len(layer.frame)


@settings(max_examples=300)
@given(TEXT)
def test_number_parsers_never_return_nan(text):
    for parse in (parse_degrees, parse_number):
        with suppress(ValueError):  # the table reader converts it to an InputError with the row number
            assert not math.isnan(parse(text))


@settings(max_examples=300)
@given(TEXT | st.floats() | st.integers() | st.just(10**400))
def test_unit_parsers_return_finite_value_or_raise_input_error(value):
    for parse in (
        units.parse_length,
        units.parse_duration,
        units.parse_speed,
        units.parse_grade,
        units.parse_multiple,
    ):
        with allow_input_error():
            assert 0 <= parse(value) < math.inf


@settings(max_examples=200)
@given(TEXT)
def test_osm_tag_parsers_return_valid_value_or_raise_input_error(text):
    element = dict.fromkeys(["width", "oneway", "highway", "barrier", "area", "tunnel"], text)
    assert 0 < (tags.parse_width_tag(element) or 1) < math.inf
    assert access.resolve_oneway(element) in ("yes", "no", "-1")
    assert isinstance(unpack_tags(text) | unpack_description(text), dict)
    for parse in (tags.Tag.parse, parse_id, parse_box):
        with allow_input_error():
            parse(text)


@given(JSON, st.sampled_from(["features", "links", "crs", "numberMatched"]))
def test_check_geojson_raises_only_input_error(value, member):
    data = json.dumps({"type": "FeatureCollection", member: value}).encode()
    with allow_input_error():
        check_geojson(data, "a.geojson")
    with pytest.raises(InputError, match="not valid JSON"):
        check_geojson(data[:-1], "a.geojson")
