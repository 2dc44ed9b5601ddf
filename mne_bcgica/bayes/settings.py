"""Which settings BayesDenoiser accepts."""

from numbers import Integral, Real
from typing import Any

import mne
import numpy as np

from .smoothers.backend import BACKENDS
from .smoothers.particles import MOST_PARTICLES

_CHOICES = {
    "model": ("time_varying", "stationary"),
    "space": ("auto", "channels", "components", "sss"),
    "backend": BACKENDS,
    "share": ("auto", "condition", "all", None),
}


def check_settings(step: Any) -> None:
    """Refuse a denoiser's settings if one is wrong, and name it."""
    for name, allowed in _CHOICES.items():
        if (value := getattr(step, name)) not in allowed:
            raise ValueError(f"{name} must be one of {allowed}, got {value!r}.")
    if not step.refine and step.share is not None:
        raise ValueError(
            "refine=False is the paper's model, which has no template: it needs "
            "share=None. Use BayesDenoiser.published()."
        )
    count = step.n_particles
    if not isinstance(count, Integral) or not 1 <= int(count) <= MOST_PARTICLES:
        raise ValueError(
            f"n_particles must be a whole number from 1 to {MOST_PARTICLES:,}, got "
            f"{count!r}. A few hundred are plenty."
        )
    if step.fmax not in ("auto", None) and not (
        isinstance(step.fmax, Real) and float(step.fmax) > 0
    ):
        raise ValueError(f'fmax must be "auto", None or in Hz, got {step.fmax!r}.')
    if step.baseline is not None and not (
        np.shape(step.baseline) == (2,)
        and all(end is None or isinstance(end, Real) for end in step.baseline)
    ):
        raise ValueError(
            f"baseline must be (start, end) in seconds, as in (None, 0); got "
            f"{step.baseline!r}."
        )
    if not isinstance(step.noise, mne.io.BaseRaw | mne.BaseEpochs | None):
        kind = type(step.noise).__name__
        raise TypeError(f"noise must be a Raw, Epochs or None, got {kind}.")
