from . import metrics, simulation, workflow
from .core.chain import apply
from .core.transformer import Transformer, read_transformer
from .denoise.bayes import BayesDenoiser
from .denoise.muscle import MuscleCleaner
from .denoise.nmode import NModeSVD
from .denoise.tdsep import TDSEP
from .scanner.average import AverageSubtraction
from .scanner.bcg_cleaner import BCGCleaner
from .scanner.bcg_ica import BCGICA
from .scanner.gradient import GradientCleaner
from .scanner.heartbeats import find_heartbeats
from .source.clusters import Cluster, fmri_clusters
from .source.lcpw import LCPW
from .source.template import template_forward

__version__: str
__all__ = [
    "BCGICA",
    "LCPW",
    "TDSEP",
    "AverageSubtraction",
    "BCGCleaner",
    "BayesDenoiser",
    "Cluster",
    "GradientCleaner",
    "MuscleCleaner",
    "NModeSVD",
    "Transformer",
    "apply",
    "find_heartbeats",
    "fmri_clusters",
    "metrics",
    "read_transformer",
    "simulation",
    "template_forward",
    "workflow",
]
