"""The counterdeceptive design problem on any networkx graph: metric, solver and upper bound."""

import lazy_loader

# The public names are in __init__.pyi. They import networkx, which a site design does not need.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
