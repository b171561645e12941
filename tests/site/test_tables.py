"""Points from CSV files and spreadsheets."""

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from shapely import box

from cdgeo.decimals import parse_number
from cdgeo.site import read_site
from cdgeo.site.readers.numbers import parse_degrees
from cdgeo.site.terrain.rasters import read_terrain
from tests.site.samples import (
    TARGETS,
    UTM,
    assert_matches_sample,
    expect_input_error,
    expect_warnings,
    get_inputs_except,
    get_role_frame,
    make_sample_frame,
)

LONLAT = [(row.name, row.geometry.x, row.geometry.y) for row in get_role_frame("target", 4326).itertuples()]
XY = [(row.name, row.geometry.x, row.geometry.y) for row in get_role_frame("target").itertuples()]


def format_table(header, row_template, points=LONLAT):
    return "\n".join([header, *(row_template.format(name=name, x=x, y=y) for name, x, y in points)]) + "\n"


def read_csv_targets(tmp_path, text, file_encoding="utf-8", **options):
    (tmp_path / "places.csv").write_bytes(text.encode(file_encoding))
    return read_site(targets=tmp_path / "places.csv", **get_inputs_except("target"), **options)


@pytest.mark.parametrize(
    "text",
    [
        format_table("name,lon,lat", "{name},{x},{y}"),
        format_table("LATITUDE, Longitude (°) , Name", "{y}, {x} , {name}"),
        format_table("X\tY\tlabel", "{x}\t{y}\t{name}"),
        format_table("name;lng;lat", "{name};{x};{y}").replace(".", ","),
        format_table("name,long,lat", '{name},"{x}","{y}"').replace(".", ",").replace("-", "−"),
        format_table("sep=;\nname;lon;lat;;", "{name};{x};{y};;").replace("\n", "\r\n"),
        format_table("Places, by priority\n\nname,lon,lat", "{name},{x},{y}\n,,\n").replace("\n", "\r"),
        format_table("WKT,name", "POINT Z ({x} {y} 5),{name}"),
        format_table("name,geometry,lat,lon", "{name},Point,{y},{x}"),
        format_table("no,Building,lat,lon", "1,{name},{y},{x}"),
        format_table("name,geom", "{name},SRID=32611;POINT({x} {y})", XY),
    ],
)
def test_csv_layout_variants_give_same_site(tmp_path, text):
    assert_matches_sample(read_csv_targets(tmp_path, text))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_csv_is_read_in_any_unicode_encoding(tmp_path, encoding):
    text = format_table("name,lon,lat", "{name},{x},{y}")
    assert_matches_sample(read_csv_targets(tmp_path, text, encoding))


def test_csv_code_page_defaults_to_cp1252_or_uses_encoding_option(tmp_path):
    text = format_table("name,lon,lat", "{name},{x},{y}")
    with expect_warnings("Windows-1252"):
        assert_matches_sample(read_csv_targets(tmp_path, text, "cp1252"))
    assert_matches_sample(read_csv_targets(tmp_path, text, "mac-roman", encoding="mac-roman"))
    with expect_input_error("not a known encoding"):
        read_csv_targets(tmp_path, text, "cp1252", encoding="klingon")


def test_csv_mixing_utf8_and_cp1252_is_read_as_cp1252_with_warning(tmp_path):
    text, path = format_table("name,lon,lat", "{name},{x},{y}"), tmp_path / "places.csv"
    path.write_bytes(text.encode().replace("ô".encode(), "ô".encode("cp1252")))
    with expect_warnings("Windows-1252"):
        site = read_site(targets=path, **get_inputs_except("target"))
    assert_matches_sample(site, names=["CafÃ©", "DÃ©pôt", "Hangar 7"])


@pytest.mark.parametrize(
    ("style", "separators"), [("", ",."), (",.0f", ".,"), (",.0f", ",."), (",.2f", ", ")]
)
def test_projected_columns_are_read_in_any_number_format(tmp_path, style, separators):
    text = format_table("Name;Easting (m);Northing (m)", "{name};{x:?};{y:?}".replace("?", style), XY)
    text = text.translate(str.maketrans(".,", separators))
    assert_matches_sample(read_csv_targets(tmp_path, text, crs=UTM))


def test_projected_columns_require_crs(tmp_path):
    with expect_input_error("places.csv does not say.*--crs"):
        read_csv_targets(tmp_path, format_table("name,x,y", "{name},{x},{y}", XY))


def test_degree_columns_ignore_projected_crs_option(tmp_path):
    site = read_csv_targets(tmp_path, format_table("name,lon,lat", "{name},{x},{y}"), crs="EPSG:3857")
    assert_matches_sample(site)
    with expect_warnings("--crs was not used"):
        read_terrain(site)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,street\nA,High St\n", "no coordinate columns"),
        ("name,lon,lat\nA,-116.76,37.79\nB,tbd,37.8\n", "Row 3 of .*'tbd'"),
        ("name,lon,lat\nA,-116.76,\n", "Row 2"),
        ("name,lon,lat\nA,-116,76,37,79\n", "Row 2 .* 5 cells"),
        ("name,wkt\nA,POINT (1)\n", "Row 2 .*WKT"),
        ("name;x;y\nA;520,800;183,150\n", "decimals or thousands"),
        ("name,lon,lat\nA,-116.76,37.79\nB,-116.77,37.8\nC,-116.77,378\n", "target 'C'"),
        ('name,lon,lat,note\nA,-116.76,37.79,"open\nB,-116.77,37.8,x\n', "quote"),
        ("name,lon,lat,lon,lat\nA,-116.76,37.79,-116.77,37.8\n", "several"),
    ],
)
def test_invalid_or_ambiguous_tables_are_rejected(tmp_path, text, message):
    with expect_input_error(message):
        read_csv_targets(tmp_path, text)


def test_row_without_position_warns(tmp_path):
    text = format_table("name,lon,lat", "{name},{x},{y}") + "Later,,\n"
    with expect_warnings("target 'Later' in"):
        assert_matches_sample(read_csv_targets(tmp_path, text))


def test_whole_site_is_read_from_wkt_csv(tmp_path):
    make_sample_frame(crs=4326).to_csv(tmp_path / "site.csv", index=False)
    assert_matches_sample(read_site(tmp_path / "site.csv"))


@pytest.mark.parametrize("convert_cell", [float, str, lambda value: str(value).replace(".", ",")])
def test_workbook_with_title_rows_and_sheet_per_role_is_read(tmp_path, convert_cell):
    workbook = openpyxl.Workbook()
    workbook.active.append(["These are only notes"])
    for role in ("start", "target"):
        sheet = workbook.create_sheet(f"{role.title()}s")
        title = [["Survey of 2024"], []] if role == "start" else []
        for row in [*title, ["Note", "Lat", "Name", "Lon"]]:
            sheet.append(row)
        for row in get_role_frame(role, 4326).itertuples():
            sheet.append([None, convert_cell(row.geometry.y), row.name, convert_cell(row.geometry.x)])
    workbook.save(tmp_path / "site.xlsx")
    area_inputs = {"boundary": get_role_frame("boundary"), "exclusions": get_role_frame("exclusion")}
    with expect_warnings("no coordinate columns"):
        assert_matches_sample(read_site(tmp_path / "site.xlsx", **area_inputs))


def test_response_time_column_is_parsed_or_rejected(tmp_path):
    times = ["90,5", "2 min", ""]
    rows = [f"{name};{x};{y};{time}" for (name, x, y), time in zip(LONLAT, times, strict=True)]
    site = read_csv_targets(tmp_path, "\n".join(["name;lon;lat;Response (s)", *rows]))
    response_s = site.targets.set_index("name")["response_s"]
    assert response_s.dropna().to_dict() == {TARGETS[0]: 90.5, TARGETS[1]: 120}
    with expect_input_error("target number 2 .*'soon'"):
        read_csv_targets(tmp_path, format_table("name,lon,lat,response_s", "{name},{x},{y},soon"))


def read_cost_factors(*texts):
    areas = [("costly", "", box(300, 500 + 50 * i, 340, 540 + 50 * i)) for i in range(len(texts))]
    site = read_site(costly=make_sample_frame(areas, factor=texts), **get_inputs_except("costly"))
    return site.costly["factor"].tolist()


def test_factor_with_ambiguous_comma_is_rejected_unless_column_shows_separator():
    with expect_input_error("factor of costly number 1 .* is '1,500'"):
        read_cost_factors("1,500", "3")
    assert read_cost_factors("1,500", "2,5") == [1.5, 2.5]
    assert read_cost_factors("1,500", "2.5") == [1500, 2.5]
    assert read_cost_factors("1.500") == [1.5]


@pytest.mark.parametrize(
    "text", ["37°30'36\"S", "S 37° 30.6'", "-37:30:36", "37 30 36 s", "37,51°S", "-3.751E+1", "\u221237.51"]
)
def test_parse_degrees_accepts_common_notations(text):
    assert parse_degrees(text) == pytest.approx(-37.51)


@pytest.mark.parametrize("text", ["", "nan", "37°75'", "37.5.1", "1_0", "37.5 20", "116.5-"])
def test_parse_degrees_rejects_invalid_text(text):
    with pytest.raises(ValueError):
        parse_degrees(text)


@given(st.integers(-(10**11), 10**11), st.sampled_from([".,", ",.", ", ", ".'", ",\u00a0"]))
def test_parse_number_accepts_any_locale_separators(cents, separators):
    assert parse_number(f"{cents / 100:,.2f}".translate(str.maketrans(".,", separators))) == cents / 100
