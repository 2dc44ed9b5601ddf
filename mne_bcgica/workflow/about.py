"""What ``mne-bcgica info`` shows: the installation, and what it can do here."""

import os
import platform
from importlib.metadata import PackageNotFoundError, version

from ..core.limits import available_memory
from .settings import versions

STUDY_CURE = "pip install 'mne-bcgica[study]'"


def describe_installation() -> dict[str, str]:
    """Give versions, the machine, and the state of each optional part."""
    from ..bayes.smoothers.backend import describe_gpu

    try:
        study = f"distributed {version('distributed')}"
    except PackageNotFoundError:
        study = f"not installed; {STUDY_CURE}"
    return versions() | {
        "System": platform.platform(),
        "Processors": str(os.cpu_count()),
        "Free memory": f"{available_memory() / 1e9:.1f} GB",
        "GPU": describe_gpu(),
        "Studies": study,
    }
