from . import metrics, simulation, workflow
from .bayes.denoiser import BayesDenoiser
from .core.chain import apply
from .core.transformer import Transformer, read_transformer
from .fmri.events import fmri_events
from .fmri.regressors import fmri_regressors
from .gradient.cleaner import GradientCleaner
from .lcpw.clusters import Cluster, fmri_clusters
from .lcpw.estimator import LCPW
from .lcpw.template import template_forward
from .muscle.cleaner import MuscleCleaner
from .muscle.nmode import NModeSVD
from .pulse.average import AverageSubtraction
from .pulse.cleaner import BCGCleaner
from .pulse.heartbeats.find import find_heartbeats
from .pulse.ica import BCGICA
from .tdsep.separator import TDSEP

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
    "fmri_events",
    "fmri_regressors",
    "metrics",
    "read_transformer",
    "simulation",
    "template_forward",
    "workflow",
]
