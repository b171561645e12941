"""The input paths in a summary, which are stored relative to the output directory."""

import itertools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

RASTER_OPTIONS = ("dem", "cost_raster", "mask")


def map_paths(value: Any, convert: Callable[[str], str]) -> Any:
    """Apply `convert` to the path in `value`, or to each in a list or dict of them, if that file exists."""
    if isinstance(value, list):
        return [map_paths(item, convert) for item in value]
    if isinstance(value, Mapping):  # the settings of a site's source, some of which are not paths
        return {
            key: item if key in ("crs", "roles", "encoding") else map_paths(item, convert)
            for key, item in value.items()
        }
    return locate_source(value, Path(), convert) or value


def locate_source(source: object, directory: Path, convert: Callable[[str], str] = str) -> str | None:
    """Return `source` with its path resolved in `directory` and passed to `convert`, or None if absent.

    `source` may also name a part of the file, as in FILE:LAYER, FILE|layername=LAYER and GPKG:FILE:TABLE.
    """
    text = source if isinstance(source, str) else ""
    ends = [len(text), *(index for index in range(len(text) - 1, 1, -1) if text[index] in ':|"')]
    starts = [0, *(index + 1 for index, character in enumerate(text[:8]) if character in ':"')]
    for start, end in itertools.product(starts, ends):
        path = directory / os.path.expanduser(text[start:end])  # noqa: PTH111 - Path's raises for ~unknown
        if start < end and os.path.exists(path):  # noqa: PTH110
            return text[:start] + convert(str(path)) + text[end:]
    return None


def relativize_paths(settings: Mapping[str, Any], output_directory: Path) -> dict[str, Any]:
    """Return `settings` with each input path relative to `output_directory`, or else to ~."""
    directory, home = output_directory.resolve(), Path.home().resolve()

    def relativize_path(text: str) -> str:
        path = Path(text).resolve()
        if path.is_relative_to(home) and not directory.is_relative_to(home):
            return Path("~", path.relative_to(home)).as_posix()
        return (
            path.relative_to(directory, walk_up=True) if path.anchor == directory.anchor else path
        ).as_posix()

    names = [name for name in ("source", *RASTER_OPTIONS) if name in settings]
    return {**settings, **{name: map_paths(settings[name], relativize_path) for name in names}}
