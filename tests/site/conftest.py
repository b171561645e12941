"""Fixtures that turn unexpected warnings into errors and mock OpenStreetMap on loopback."""

import warnings

import pytest

from cdgeo.errors import CdgeoWarning
from tests.site.osm_sample import as_xml, make_elements, run_mock_server


@pytest.fixture(autouse=True)
def _warnings_as_errors():
    with warnings.catch_warnings():
        warnings.simplefilter("error", CdgeoWarning)
        yield


@pytest.fixture
def servers(monkeypatch, tmp_path):
    with run_mock_server() as server:
        monkeypatch.setenv("CDGEO_OVERPASS_URL", server.url)
        monkeypatch.setenv("CDGEO_NOMINATIM_URL", server.url)
        monkeypatch.setenv("CDGEO_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server


@pytest.fixture
def extract(tmp_path, servers):
    """The sample depot as an .osm file. Reading it must send no request to `servers`."""
    path = tmp_path / "depot.osm"
    path.write_bytes(as_xml(make_elements()))
    yield path
    assert not servers.requests
