"""Road layouts for protected sites, on which a vehicle shows its destination early.

Start with `read_site` and `design`. `cdgeo.graph` solves the same problem on any networkx graph.
"""

from importlib import metadata

import lazy_loader

try:
    __version__ = metadata.version(__name__)
except metadata.PackageNotFoundError:  # run from a source tree that was never installed
    __version__ = "0+unknown"

# The public names are in __init__.pyi. They bring in numba and geopandas, so each loads when first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
