"""The settings of a run, and the versions of the software that makes it."""

import math
import platform
from dataclasses import dataclass
from importlib.metadata import version
from typing import Literal

from ..io.limits import LEAST_SFREQ

PULSE_METHODS = {"best": "BCGCleaner", "ica": "BCGICA", "average": "AverageSubtraction"}
DEFAULT_SFREQ = 250.0
_PACKAGES = ("mne-bcgica", "mne", "numpy", "scipy", "scikit-learn", "numba")


@dataclass(frozen=True)
class Settings:
    """How a recording is cleaned; see :func:`mne_bcgica.workflow.clean_file`."""

    pulse: str = "best"
    sfreq: float | Literal["keep"] = DEFAULT_SFREQ
    ecg: str | Literal[False] = "auto"
    volumes: str = "auto"
    tr: float | None = None
    motion: bool = True

    def __post_init__(self) -> None:
        if self.pulse not in (*PULSE_METHODS, "none"):
            raise ValueError(
                f"pulse must be best, ica, average or none, got {self.pulse!r}."
            )
        if self.sfreq != "keep" and not _is_above(self.sfreq, LEAST_SFREQ - 1e-9):
            raise ValueError(
                f"sfreq must be 'keep' or a rate of {LEAST_SFREQ:g} Hz or more, "
                f"got {self.sfreq!r}."
            )
        if self.tr is not None and not _is_above(self.tr, 0):
            raise ValueError(f"tr must be a time in seconds above 0, got {self.tr!r}.")
        if not isinstance(self.motion, bool):
            raise ValueError(f"motion must be True or False, got {self.motion!r}.")

    def output_rate(self, input_rate: float) -> float:
        """Give the rate of the output: a recording is never made faster."""
        return input_rate if self.sfreq == "keep" else min(self.sfreq, input_rate)


def _is_above(value: object, least: float) -> bool:
    return isinstance(value, int | float) and math.isfinite(value) and value > least


def versions() -> dict[str, str]:
    """Give the versions that a result depends on."""
    found = {name: version(name) for name in _PACKAGES}
    return found | {"Python": platform.python_version()}
