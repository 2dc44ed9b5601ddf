"""The modules in which release 0.1.0 had its public names keep importing."""

import sys
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "denoise.bayes": "bayes.denoiser",
    "denoise.muscle": "muscle.cleaner",
    "denoise.nmode": "muscle.nmode",
    "denoise.tdsep": "tdsep.separator",
    "scanner.average": "pulse.average",
    "scanner.bcg_cleaner": "pulse.cleaner",
    "scanner.bcg_ica": "pulse.ica",
    "scanner.gradient": "gradient.cleaner",
    "scanner.heartbeats": "pulse.heartbeats.find",
    "source.clusters": "lcpw.clusters",
    "source.lcpw": "lcpw.estimator",
    "source.template": "lcpw.template",
}


class MovedModules(Loader):
    """An entry for ``sys.meta_path`` that answers an old path with the new module."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        """Claim the old modules and their folders."""
        if any(f"mne_bcgica.{old}.".startswith(f"{name}.") for old in MOVED):
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        """Put the new module in the old one's place. A folder stays empty."""
        if new := MOVED.get(module.__name__.removeprefix("mne_bcgica.")):
            sys.modules[module.__name__] = import_module(f"mne_bcgica.{new}")
