"""A saved result that the export tests share."""

import pytest

from cdgeo.storage.save import save_plan
from tests.export import layouts


@pytest.fixture(scope="session")
def retrofit_layers():
    """A layout with every kind of feature, in UTM."""
    return layouts.reproject_layers(layouts.add_mixed_exclusions(layouts.make_retrofit_layers()), 32611)


@pytest.fixture(scope="session")
def saved_directory(retrofit_layers, tmp_path_factory):
    """A read-only export of `retrofit_layers`, in a directory whose name GDAL and SQLite would misparse."""
    directory = tmp_path_factory.mktemp("saved") / "a!b #1 100% é.zip"
    save_plan(retrofit_layers, directory, formats="shp,kml,dxf")
    return directory
