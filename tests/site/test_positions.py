"""The coordinate formats that are accepted in tables."""

import datetime

import openpyxl
import pytest
import shapely
from pyproj import CRS
from shapely import Point

from cdgeo import units
from cdgeo.site import read_site
from cdgeo.site.readers.numbers import parse_degrees
from cdgeo.site.readers.tables.rows import read_csv
from tests.site.samples import (
    UTM,
    assert_matches_sample,
    expect_input_error,
    expect_warnings,
    get_inputs_except,
)
from tests.site.test_tables import LONLAT, XY, format_table, read_csv_targets


def parse_position(text):
    """Return the longitude and latitude of the single row in the CSV `text`."""
    features = read_csv(text, "places.csv", "places").frame
    return (features.to_crs(4326) if features.crs else features).geometry.iloc[0].coords[0]


@pytest.mark.parametrize(
    "text",
    [
        'Lat/Long\n"-33.5, -70.25"',
        "name;lon lat\nA;-70,25 -33,5",
        "name,Location\nA,\"33°30'S, 70°15'W\"",
        "name;Coordinates\nA;W 70 15 00 S 33 30 00",
        "name,GPS position\nA,333000S 0701500W",
        "lat,N/S,lon,E/W\n3.35E+01,S,7.025E+01,W",
        "lat,lon,hemisphere\n33.5,70.25,SW",
        "lat,dir,lon,dir\n33.5,S,70.25,W",
        "GPSLatitude,GPSLatitudeRef,GPSLongitude,GPSLongitudeRef\n33.5,South,70.25,West",
        "gate_lat,gate_lon,Side\n-33.5,-70.25,E",
        "xcoord,ycoord\n-70.25,-33.5",
        "coordx,coordy\n-70.25,-33.5",
        "zone,easting,northing\n19H,383890 E,6292582mN",
        "lat,NS,lon,EW\n33.5,S,70.25,W",
        "Latitude,,Longitude,\n33.5,South,70.25,West",
        "lat,lon,Lat Hem,Lon Hem\n33.5,70.25,s,w",
        "Latitude (S),Longitude (°W)\n33.5,70.25",
        "lat deg,lat min,lat sec,lon deg,lon min,lon sec\n-33,30,0,-70,15,0",
        "latitud;longitud\n33°30'S;70°15'O",
        "decimalLatitude,decimalLongitude\n-33.5,-70.25",
        "Breite;Länge\n-33,5;-70,25",
        "POINT_X,POINT_Y\n33.5S,70.25W",
        'name,.geo\nA,"{""type"":""Point"",""coordinates"":[-70.25,-33.5]}"',
        f"name,wkb_geometry\nA,\\x{shapely.to_wkb(Point(-70.25, -33.5), hex=True, byte_order=0)}",
        "name,MGRS\nA,19H CC 83889 92581",
        "name,UTM\nA,19H 383890mE 6292582mN",
        "zone,E,N\n19S,383890,6292582",
        "UTM zone,hemisphere,easting,northing\n19,S,383890,6292582",
        "x,y,EPSG\n383890,6292582,32719",
    ],
)
def test_all_coordinate_formats_give_same_position(text):
    assert parse_position(text) == pytest.approx((-70.25, -33.5), abs=2e-5)


def test_unlabelled_pair_is_read_latitude_first_with_warning():
    with expect_warnings("as latitude, then longitude"):
        assert parse_position('name,Coordinates\nA,"(48.5, 9.25)"') == (9.25, 48.5)
    assert parse_position('name,Coordinates\nA,"-116.5,37.5"') == (-116.5, 37.5)


def test_letter_o_is_east_in_german_and_ambiguous_in_english():
    assert parse_position("Breite;Länge\n48,5 N;9,25 O") == (9.25, 48.5)
    with expect_input_error("O could be west .* or east"):
        parse_position("lat,lon\n48.5N,9.25O")


@pytest.mark.parametrize(
    "text",
    [
        "37-30-36S",
        "037-30.6 W",
        "37d30m36s S",
        "37º 30\u00b4 36\u00b4\u00b4 Sur",
        "373036S",
        "W03730.6",
        "- 37 deg 30.6 min",
    ],
)
def test_parse_degrees_accepts_uncommon_notations(text):
    assert parse_degrees(text) == pytest.approx(-37.51)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,MGRS\nA,19HCC8388992581\nB,19HCC838869260", "Row 3 .* grid reference"),
        ("name,MGRS\nA,19HXC8388992581", "Row 2 .* grid reference"),
        ("lat,lon\n33.5N,70.25N", "Row 2"),
        ("lat,ns,lon,ew\n33.5,S,70.25,W\n33.5,S,70.25,?", "Row 3"),
        ("zone,x,y\n19H,383890,6292582\n,383890,6292582", "Row 3 .* no UTM zone"),
        ("wkt\nSRID=999999;POINT(1 2)", "'999999' as its SRID"),
        ("geom\n0101000000FFFFFFFFFFFF", "Row 2 .*WKB"),
        ("wkt\n" + "GEOMETRYCOLLECTION(" * 5000 + "POINT(1 2)" + ")" * 5000, "maximum nesting depth"),
    ],
    ids=range(8),
)
def test_invalid_positions_are_rejected(text, message):
    with expect_input_error(message):
        parse_position(text)


def test_ewkb_srid_sets_crs(tmp_path):
    rows = [
        f"{name},{shapely.to_wkb(shapely.set_srid(Point(x, y), 32611), hex=True, include_srid=True)}"
        for name, x, y in XY
    ]
    assert_matches_sample(read_csv_targets(tmp_path, "\n".join(["name,the_geom", *rows])))


def test_zone_column_overrides_crs_zone_but_keeps_crs_datum(tmp_path):
    text = format_table("name,zone,easting,northing", "{name},11N,{x},{y}", XY)
    with expect_warnings("UTM zone 11N, so it was not read in"):
        assert_matches_sample(read_csv_targets(tmp_path, text, crs=32633))
    with expect_warnings("band from 32° to 40° north"):
        assert_matches_sample(read_csv_targets(tmp_path, text.replace("11N", "11S")))
    with expect_warnings("no hemisphere"):
        assert_matches_sample(read_csv_targets(tmp_path, text.replace("11N", "11")))
    assert_matches_sample(read_csv_targets(tmp_path, text.replace("11N", "Airside"), crs=UTM))
    (tmp_path / "site.csv").write_text("role,zone,x,y\nstart,11N,520000,4183000\ntarget,11N,520500,4183000")
    with expect_warnings("no boundary"):
        assert read_site(tmp_path / "site.csv", crs=26911).output_crs == CRS(26911)


def test_low_precision_grid_reference_warns():
    with expect_warnings("square of 1,000 m"):
        parse_position("USNG\n19HCC8392")


def test_workbook_time_cells_are_read_as_seconds(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["name", "lon", "lat", "Response time"])
    times = [datetime.time(0, 2, 15), datetime.timedelta(seconds=45), "1min 5s"]
    for row, time in zip(LONLAT, times, strict=True):
        workbook.active.append([*row, time])
    workbook.save(tmp_path / "places.xlsx")
    site = read_site(targets=tmp_path / "places.xlsx", **get_inputs_except("target"))
    assert site.targets["response_s"].tolist() == [135, 45, 65]
    with expect_input_error("Cannot read '1:30'"):
        units.parse_duration("1:30")
