"""The options that only the command line has: the site's source and the output destination."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import cdgeo
from cdgeo.errors import InputError
from cdgeo.option import OUTPUT_SECTION, SEARCH_SECTION, SITE_SECTION

if TYPE_CHECKING:
    from cdgeo.progress import ProgressCallback


def make_cli_option(section: str, usage: str, help_text: str, default: object = None) -> Any:
    """Return a typer option in the --help `section`. `usage` holds its flags, then its metavar."""
    flags = [word for word in usage.split() if word.startswith("-")]
    metavar = " ".join(usage.split()[len(flags) :]) or None
    return typer.Option(default, *flags, metavar=metavar, help=help_text, rich_help_panel=section)


QUIET = make_cli_option(OUTPUT_SECTION, "--quiet -q", "Hide progress and warnings.", False)
VERBOSE = make_cli_option(OUTPUT_SECTION, "--verbose -v", "Show timings and tracebacks.", False)
OVERWRITE = make_cli_option(OUTPUT_SECTION, "--overwrite", "Replace earlier results.", False)
FORMATS = make_cli_option(
    OUTPUT_SECTION, "--format NAME", "Also write pdf, shp, kml, dxf or landxml. May be repeated."
)
START_FROM = make_cli_option(
    SEARCH_SECTION, "--from PLAN", "Go on from this design.gpkg, and keep what is marked `keep`."
)
SCHEDULER = make_cli_option(SEARCH_SECTION, "--scheduler ADDRESS", "Search on this Dask cluster.")


@dataclass(frozen=True)
class SiteOptions:
    """The input files or OpenStreetMap query that define the site."""

    site: str | None = typer.Argument(
        None,
        metavar="SITE",
        help="One file whose features have a role: boundary, exclusion, start, target, road.",
    )
    boundary: list[str] | None = make_cli_option(
        SITE_SECTION, "--boundary FILE", "Polygons that roads stay inside."
    )
    exclude: list[str] | None = make_cli_option(
        SITE_SECTION, "--exclude FILE", "Buildings, fences and other obstacles."
    )
    costly: list[str] | None = make_cli_option(
        SITE_SECTION, "--costly FILE", "Ground that is dear to build on, as woods are."
    )
    start: list[str] | None = make_cli_option(SITE_SECTION, "--start FILE", "Gates.")
    target: list[str] | None = make_cli_option(SITE_SECTION, "--target FILE", "What to protect.")
    door: list[str] | None = make_cli_option(
        SITE_SECTION, "--door FILE", "Points on targets at which their roads may end."
    )
    place: list[str] | None = make_cli_option(
        SITE_SECTION, "--place FILE", "Destinations that need no warning."
    )
    responder: list[str] | None = make_cli_option(
        SITE_SECTION, "--responder FILE", "Places that help comes from."
    )
    roads: list[str] | None = make_cli_option(SITE_SECTION, "--roads FILE", "Existing roads.")
    crs: str | None = make_cli_option(
        SITE_SECTION, "--crs CRS", "The CRS of files that state none, as in EPSG:32611, or local."
    )
    role: list[str] | None = make_cli_option(
        SITE_SECTION, "--role NAME=ROLE", "Read another role or layer name as this one, or ignore it."
    )
    encoding: str | None = make_cli_option(
        SITE_SECTION, "--encoding NAME", "The code page of files that are not Unicode."
    )
    swap_xy: bool = make_cli_option(
        SITE_SECTION, "--swap-xy", "The files have latitude or northing first.", False
    )
    osm: str | None = make_cli_option(
        SITE_SECTION,
        "--osm PLACE",
        "Take the site from OpenStreetMap. The options for roles then work as in cdgeo osm.",
    )
    with_roads: bool = make_cli_option(SITE_SECTION, "--with-roads", "With --osm, take its roads too.", False)
    add_tag: list[str] | None = make_cli_option(
        SITE_SECTION, "--add-tag KEY=VALUE", "With --osm, exclude these too."
    )
    drop_tag: list[str] | None = make_cli_option(
        SITE_SECTION, "--drop-tag KEY=VALUE", "With --osm, do not exclude these."
    )

    def load_site(self, progress: ProgressCallback) -> cdgeo.Site:
        """Read the site from its files or from OpenStreetMap."""
        progress("Reading the site", 0.0)
        if self.osm:
            return self._read_osm(self.osm)
        if self.with_roads or self.add_tag or self.drop_tag:
            raise InputError(
                "--with-roads, --add-tag and --drop-tag need --osm. For files, use --roads and --exclude."
            )
        if not (self.site or self.start or self.target):
            raise InputError(
                "No site was given. Name one file with roles, or use --start and --target, or --osm. "
                "`cdgeo example` writes a site to try."
            )
        return cdgeo.read_site(
            self.site,
            boundary=self.boundary or None,
            exclusions=self.exclude or None,
            costly=self.costly or None,
            starts=self.start or None,
            targets=self.target or None,
            roads=self.roads or None,
            places=self.place or None,
            responders=self.responder or None,
            doors=self.door or None,
            crs=self.crs,
            roles=self.role,
            encoding=self.encoding,
            swap_xy=self.swap_xy,
        )

    def _read_osm(self, source: str) -> cdgeo.Site:
        files = self.site, self.exclude, self.costly, self.roads
        reader_options = self.crs, self.role, self.encoding, self.swap_xy
        if any(files) or any(reader_options) or len(self.boundary or []) > 1:
            raise InputError(
                "--osm takes one --boundary, and no SITE or other option that reads files. To mix sources, "
                "write the site with `cdgeo osm` first, then name that file along with the others."
            )
        return cdgeo.site_from_osm(
            source,
            boundary=self.boundary[0] if self.boundary else None,
            starts=self.start or [],
            targets=self.target or [],
            places=self.place or [],
            responders=self.responder or [],
            doors=self.door or [],
            with_roads=self.with_roads,
            add_tags=self.add_tag or [],
            drop_tags=self.drop_tag or [],
        )


@dataclass(frozen=True)
class OutputOptions:
    """The output destination, format and verbosity."""

    out: Path | None = make_cli_option(
        OUTPUT_SECTION, "--out -o DIR", "The output folder.  [default: named after the site]"
    )
    overwrite: bool = OVERWRITE
    basemap: str | None = make_cli_option(
        OUTPUT_SECTION,
        "--basemap NAME",
        "Open the map on tiles: street, satellite, a provider or an address.",
    )
    as_json: bool = make_cli_option(OUTPUT_SECTION, "--json", "Print JSON in place of the table.", False)
    quiet: bool = QUIET
    verbose: bool = VERBOSE

    def resolve_directory(self, site: cdgeo.Site, suffix: str, formats: Sequence[str] = ()) -> Path:
        """Return the output directory. Validate it and `formats`, so that errors precede the search."""
        from cdgeo.export.output_directory import check_basemap, choose_output_directory, parse_formats
        from cdgeo.site.local_grid import require_georeferenced

        check_basemap(self.basemap)
        if self.basemap or "kml" in parse_formats(formats):
            require_georeferenced(site.output_crs, "--basemap" if self.basemap else "--format kml")
        return choose_output_directory(
            site.name, self.out, suffix=suffix, overwrite=self.overwrite, formats=formats
        )
