"""The error for an unsupported file names the file, and also the format if the suffix identifies it."""

import pytest

from cdgeo import InputError
from cdgeo.site import Site
from tests.site.samples import get_inputs_except


@pytest.mark.parametrize(
    ("name", "content", "expected_pattern"),
    [
        ("plan.dwg", b"AC1027" + bytes(99), "DWG drawing.*Save it as DXF"),
        ("plan.pdf", b"%PDF-1.7\n", "a PDF"),
        ("scan.laz", b"LASF" + bytes(99), "point cloud"),
        ("gates.html", b"<!doctype html><html>Sign in</html>", "web page"),
        ("gates.xls", b"\xd0\xcf\x11\xe0" + bytes(99), "as XLSX"),
        ("site.qgs", b"<!DOCTYPE qgis><qgis/>", "QGIS project"),
        ("gates.json", b'[{"lat": 1, "lon": 2}]', "plain JSON"),
        ("gates.geojson", b'{"error": {"message": "No token"}}', "error response.*No token"),
        ("gates.csv", b"name,wkt\n", "has no rows"),
        ("gates.csv", b"name;lon;lat\n\n", "has no rows"),
    ],
)
def test_unsupported_file_error_identifies_format(tmp_path, name, content, expected_pattern):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name} .*{expected_pattern}") as raised:
        Site(**get_inputs_except("start"), starts=tmp_path / name)
    assert "damaged" not in str(raised.value)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("plan.dxf", b"AC1027" + bytes(99)),
        ("gates.zip", b"<!doctype html><html>Sign in</html>"),
        ("gates.gpkg", b'<?xml version="1.0"?><kml xmlns="x"/>'),
    ],
    ids=["dwg", "html", "kml"],
)
def test_file_with_wrong_suffix_raises_input_error_with_file_name(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=name):
        Site(**get_inputs_except("start"), starts=tmp_path / name)
