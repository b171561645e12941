"""`cdgeo osm`: write a site from OpenStreetMap."""

import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from cdgeo.cli.options import OVERWRITE, QUIET, VERBOSE, make_cli_option
from cdgeo.cli.shell import format_command
from cdgeo.cli.terminal import escape_controls, open_terminal
from cdgeo.errors import InputError
from cdgeo.export.staging import check_write_access, write_output_files
from cdgeo.option import OUTPUT_SECTION, SITE_SECTION

if TYPE_CHECKING:
    from cdgeo.site.osm.draft import SiteDraft

# Otherwise a bounding box west of Greenwich, which starts with a minus, would be read as options.
CONTEXT_SETTINGS = {"ignore_unknown_options": True}

_DRIVERS = {".geojson": "GeoJSON", ".json": "GeoJSON", ".gpkg": "GPKG"}
_MAX_LISTED = 10
_SUGGESTION_COUNTS = {"start": 1, "target": 3}


def osm(
    place: str = typer.Argument(
        metavar="PLACE",
        help="A name, an id such as way/123, WEST,SOUTH,EAST,NORTH, or an .osm or .osm.pbf extract.",
    ),
    boundary: str | None = make_cli_option(
        SITE_SECTION, "--boundary AREA", "An id, name, bounding box or file.  [default: the place's own]"
    ),
    start: list[str] | None = make_cli_option(
        SITE_SECTION,
        "--start WHICH",
        "A gate: an id, name, KEY=VALUE, LON,LAT, file, or all. May be repeated.",
    ),
    target: list[str] | None = make_cli_option(
        SITE_SECTION, "--target WHICH", "What to protect, chosen in the same ways."
    ),
    places: list[str] | None = make_cli_option(
        SITE_SECTION, "--place WHICH", "A destination that needs no warning."
    ),
    responder: list[str] | None = make_cli_option(
        SITE_SECTION, "--responder WHICH", "A place or start that help comes from."
    ),
    door: list[str] | None = make_cli_option(
        SITE_SECTION, "--door WHICH", "A point on a target where its road may end."
    ),
    add_tag: list[str] | None = make_cli_option(
        SITE_SECTION, "--add-tag TAG", "Exclude these too, as in leisure=park."
    ),
    drop_tag: list[str] | None = make_cli_option(
        SITE_SECTION, "--drop-tag TAG", "Do not exclude these, as in waterway=stream."
    ),
    with_roads: bool = make_cli_option(SITE_SECTION, "--with-roads", "Write drivable ways as roads.", False),
    out: Path = make_cli_option(
        OUTPUT_SECTION, "--out -o FILE", "A .geojson or .gpkg file.", Path("site.geojson")
    ),
    overwrite: bool = OVERWRITE,
    quiet: bool = QUIET,
    verbose: bool = VERBOSE,
) -> None:
    """Write a site from OpenStreetMap, online or from an extract.

    With no --start or --target, it lists likely ones and prints the next command.

    \b
    For example:
      cdgeo osm "Tonopah Test Range Airport" -o tonopah.geojson
      cdgeo osm campus.osm.pbf --boundary way/123 --start "North Gate" --target building=hangar
    """
    with open_terminal(quiet=quiet, verbose=verbose) as terminal:
        from cdgeo.site.osm.draft import build_site_draft

        if place.startswith("--"):
            raise InputError(f"There is no option {place}. `cdgeo osm --help` lists them.")
        _check_output_path(out, overwrite, place)
        selectors = {"start": start, "target": target, "place": places, "responder": responder, "door": door}
        draft = build_site_draft(
            place, selectors, boundary, add_tag or (), drop_tag or (), with_roads, terminal.report_progress
        )
        if not draft.candidates:
            draft.to_site()  # validate, so that no site is written that `cdgeo design` would reject
        write_output_files(out.parent, {out.name: _encode_site(draft, out)})
        for line in _generate_report_lines(draft, out):
            terminal.print_result(escape_controls(line))


def _check_output_path(output_path: Path, overwrite: bool, place: str) -> None:
    if output_path.suffix.lower() not in _DRIVERS:
        raise InputError(f"-o {output_path} must name a .geojson or .gpkg file.")
    if output_path.exists() and os.path.realpath(output_path) == os.path.realpath(place):
        raise InputError(f"-o {output_path} is the extract itself. Choose another name.")
    if output_path.exists() and not overwrite:
        raise InputError(
            f"{output_path} already exists. Add --overwrite to replace it, or choose another -o."
        )
    check_write_access(output_path.parent, [output_path.name])


def _encode_site(draft: SiteDraft, output_path: Path) -> bytes:
    driver, buffer = _DRIVERS[output_path.suffix.lower()], io.BytesIO()
    options = {"VERSION": "1.2"} if driver == "GPKG" else {"COORDINATE_PRECISION": 12}
    draft.features.to_file(buffer, driver=driver, layer="features", promote_to_multi=False, **options)
    return buffer.getvalue()


def _generate_report_lines(draft: SiteDraft, output_path: Path) -> Iterator[str]:
    roles, count_labels = draft.features["role"].tolist(), []
    for role in ("start", "target", "place", "door", "exclusion", "costly", "road", "closure"):
        if count := roles.count(role):
            noun = "costly area" if role == "costly" else role
            count_labels.append(f"1 {noun}" if count == 1 else f"{count:,} {noun}s")
    yield f"Wrote {output_path}: {draft.name}, with {', '.join(count_labels) or 'only its boundary'}."
    yield f"Data {draft.features['attribution'].iloc[0]}."
    for role, candidates in draft.candidates.items():
        yield ""
        yield f"Likely {role}s:" if len(candidates) else f"No likely {role} is mapped. Give one as LON,LAT."
        entry_point_count = candidates["is_way_in"].sum() if role == "start" else 0
        listed = candidates.iloc[: max(_MAX_LISTED, entry_point_count)]
        width = max(map(len, listed["osm_id"]), default=0)
        for row in listed.itertuples():
            description = f"{row.name} ({row.remark})" if row.name else row.remark
            yield f"  {row.osm_id:<{width}}  {description}"
        if len(candidates) > len(listed):
            yield f"  and {len(candidates) - len(listed):,} more in {output_path.name}"
        if entry_point_count > 1:
            yield f"The first {entry_point_count} are the ways in. --start all takes them all."
    yield ""
    yield "Next, with your own choices:" if draft.candidates else "Next:"
    yield "  " + format_command(_build_next_command(draft, output_path))


def _build_next_command(draft: SiteDraft, output_path: Path) -> list[str]:
    if not draft.candidates:
        return ["cdgeo", "design", str(output_path)]
    arguments = dict(draft.source)
    for role, candidates in draft.candidates.items():
        arguments[f"{role}s"] = candidates["osm_id"].tolist()[: _SUGGESTION_COUNTS[role]] or ["LON,LAT"]
    command = ["cdgeo", "osm", arguments["osm"]]
    for key in ("boundary", "starts", "targets", "places", "responders", "doors", "add_tags", "drop_tags"):
        for value in arguments.get(key, []):
            command += ["--" + key.removesuffix("s").replace("_", "-"), value]
    if "with_roads" in arguments:
        command.append("--with-roads")
    return [*command, "-o", str(output_path), "--overwrite"]
