"""The example notebook runs in a real kernel, and a site and a plan render as HTML in it."""

import base64
import re
from html.parser import HTMLParser
from pathlib import Path

import geopandas as gpd
import nbformat
import shapely
from nbclient import NotebookClient

import cdgeo

NOTEBOOK = Path(__file__).parents[1] / "examples/from_site_to_plan.ipynb"
INJECTION_NAME = '"><script>alert(1)</script> & $x$'


class ParsedHtml(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def find_elements(self, tag_name):
        return [attributes for tag, attributes in self.elements if tag == tag_name]


def test_example_notebook_renders_site_and_plan(workdir):
    (directory := workdir / "examples").mkdir()
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": directory}}).execute()
    outputs = {
        cell.source.splitlines()[-1]: ParsedHtml(cell.outputs[-1].get("data", {}).get("text/html", ""))
        for cell in notebook.cells
        if cell.cell_type == "code"
    }
    assert outputs["site"].find_elements("svg") and outputs["plan.explore()"].find_elements("iframe")
    (image,) = outputs["plan"].find_elements("img")
    assert base64.b64decode(image["src"].partition(",")[2]).startswith(b"\x89PNG")
    assert re.search(r"of barrier lines; .* 1[01]\d\ss if vehicles keep to the roads", image["alt"])
    assert (directory / "tonopah_design/design.dxf").is_file()


def test_html_preview_has_north_up_and_escapes_names(low_effort):
    east, north = 500_000, 5_000_000
    targets = gpd.GeoDataFrame(
        {"name": [INJECTION_NAME, "South"]},
        geometry=shapely.points([east + 300] * 2, [north + 150, north + 50]),
    )
    site = cdgeo.Site(
        boundary=shapely.box(east, north, east + 400, north + 200),
        starts=shapely.Point(east + 10, north + 100),
        targets=targets,
        crs=32633,
    )
    site.name = INJECTION_NAME
    site_html, plan_html = ParsedHtml(site._repr_html_()), ParsedHtml(cdgeo.design(site)._repr_html_())
    upper, lower, start = (
        (float(circle["cx"]), float(circle["cy"])) for circle in site_html.find_elements("circle")
    )
    assert upper[1] < start[1] < lower[1] and start[0] < upper[0]
    assert site_html.text.count(INJECTION_NAME) == 2 and "400 m by 200 m" in site_html.text
    assert INJECTION_NAME in plan_html.find_elements("img")[0]["alt"]
    assert not site_html.find_elements("script") and not plan_html.find_elements("script")
