from . import graph as graph
from .api.compare import Comparison as Comparison
from .api.compare import compare as compare
from .api.design import design as design
from .api.evaluate import evaluate as evaluate
from .api.plan import Plan as Plan
from .api.sweep.run import Sweep as Sweep
from .api.sweep.run import sweep as sweep
from .errors import CdgeoError as CdgeoError
from .errors import CdgeoWarning as CdgeoWarning
from .errors import InputError as InputError
from .errors import NoLayoutError as NoLayoutError
from .optimization.rules import RoadRules as RoadRules
from .site import Site as Site
from .site import read_site as read_site
from .site import site_from_osm as site_from_osm

__version__: str
