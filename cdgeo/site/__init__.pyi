from .model import Site as Site
from .model import read_site as read_site
from .osm.draft import site_from_osm as site_from_osm
