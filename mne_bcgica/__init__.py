"""Get brain signal out of EEG and MEG that noise has buried.

Importing this package gives ``Raw``, ``Epochs`` and ``Evoked`` an ``apply`` method.
"""

import sys
from importlib.metadata import version

import lazy_loader

from ._moved import MovedModules
from .core.chain import attach_apply

__version__ = version("mne-bcgica")
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

sys.meta_path.append(MovedModules())
attach_apply()
