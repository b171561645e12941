"""Select the OpenStreetMap data source: an extract or the servers."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from cdgeo.errors import InputError
from cdgeo.site.osm.extract import SUFFIXES, ExtractSource
from cdgeo.site.readers.files import is_existing_path
from cdgeo.site.readers.formats import READERS

if TYPE_CHECKING:
    from cdgeo.site.osm.online import OnlineSource

type Source = ExtractSource | OnlineSource


@contextmanager
def open_source(place: str | Path) -> Iterator[Source]:
    """Open `place` as an extract, or else online. Text that resembles a file name is never sent."""
    text = os.fspath(place).strip()
    path = Path(os.path.expanduser(text))  # noqa: PTH111  (Path.expanduser raises on an unknown user)
    if text and is_existing_path(path) and not path.is_dir():
        with tempfile.TemporaryDirectory() as temporary_directory:
            yield ExtractSource(path, Path(temporary_directory))
    elif not text or isinstance(place, Path) or path.suffix.lower() in {*SUFFIXES, *READERS}:
        raise InputError(f"There is no file {text!r}. Check the name and the directory.")
    else:
        from cdgeo.site.osm.online import OnlineSource  # osmnx is slow to load

        yield OnlineSource(text)
