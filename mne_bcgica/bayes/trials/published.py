"""The signal as in the paper: an autoregression of the order that AIC chooses."""

from dataclasses import replace

import numpy as np

from ..smoothers.kalman import StateSpace, likeliest, maximise
from .noise import Design, subsample_trials
from .noise_model import LARGEST_PARTIAL, NoiseModel
from .responses import Response, smooth_rows

_MOST_ORDER = 8
_FIRST_PARTIALS = (0.0, 0.9, 0.99)  # the grid that the first order starts from
_LEVELS = (0.01, 0.3, 10.0)  # of the background's process noise


def published_response(rows: np.ndarray, noise: NoiseModel, design: Design) -> Response:
    """Fit a signal model to the trials of one channel, and smooth each with it."""
    from ..smoothers.kalman_kernels import stationary_ar

    def model(vector: np.ndarray) -> StateSpace:
        coefs = stationary_ar(LARGEST_PARTIAL * np.tanh(vector[1:]))[0]
        return noise.state_space(np.exp(vector[0]) * design.after, coefs)

    some = subsample_trials(rows)
    grid = [
        np.array([np.log(level * noise.background), np.arctanh(partial)])
        for level in _LEVELS
        for partial in _FIRST_PARTIALS
    ]
    start = grid[likeliest([model(vector) for vector in grid], some)]
    best, loglik = maximise(model, start, some)
    while len(best) <= _MOST_ORDER:
        longer, gained = maximise(model, np.append(best, 0.0), some)
        if gained <= loglik + 1:  # AIC asks one unit of each parameter
            break
        best, loglik = longer, gained
    return smooth_rows(
        model(best), rows, np.ones(len(rows)), replace(design, groups=None)
    )
