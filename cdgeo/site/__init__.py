"""Read vector files, OpenStreetMap data and rasters into a validated site in local metres."""

import lazy_loader

# The public names are in __init__.pyi. They load lazily, because the plotting process needs no reader.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
