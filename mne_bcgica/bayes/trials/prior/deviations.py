"""What a trial holds beyond the waves: the paper's signal, where the power rises."""

from dataclasses import dataclass, replace

import numpy as np

from ..components import find_components, power_rises
from ..narrowband import without_lines
from ..noise import Design, beats_noise, training_rows, trial_variances
from ..noise_model import NoiseModel, grid_noise, optimise_noise
from ..responses import Response, smooth_rows
from ..signal_model import SignalModel, first_guess, fit_signal

_ORDER = 6  # of the background; the particles' time grows with its square
_MOST_DEVIATIONS = 6


@dataclass(frozen=True)
class Deviation:
    """A mixture of the series, with the models of its noise and of its signal."""

    weights: np.ndarray
    pattern: np.ndarray
    noise: NoiseModel
    signal: SignalModel
    times: np.ndarray  # of the signal's process noise
    power: float  # of a usual trial

    def smooth(self, residual: np.ndarray, design: Design) -> Response:
        """Estimate the signal in each of (trials, series, times), on its own."""
        rows = self.weights @ residual
        rows -= rows.mean(axis=1, keepdims=True)
        known = self.signal.process_noise
        envelope = np.interp(design.times, self.times, known) * design.after
        model = replace(self.signal, process_noise=envelope).state_space(self.noise)
        scales = trial_variances(rows, design, self.power)
        return smooth_rows(model, rows, scales, design, common_numbers=True)


def learn_deviations(
    residual: np.ndarray,
    mixing: np.ndarray | None,
    recorded: np.ndarray | None,
    design: Design,
) -> list[Deviation]:
    """Find them in (trials, series, times); with no ``mixing``, in each series alone.

    The power is compared with the baseline's, or else with that of ``recorded`` noise.
    """
    if recorded is None and design.baseline.sum() < 2 * _ORDER:
        return []
    cycles = design.mains / design.sfreq
    both, after = without_lines(residual, cycles), design.after
    if design.baseline.any() or recorded is None:
        recorded = None
    else:
        quiet = without_lines(recorded, cycles)[np.arange(len(both)) % len(recorded)]
        both = np.concatenate([quiet, both], axis=-1)
        after = np.append(np.zeros(quiet.shape[-1], bool), after)
    if mixing is None or len(mixing) == 1:
        filters = patterns = np.eye(both.shape[1])[
            power_rises(both, after, design.sfreq)
        ]
    else:
        groups = np.zeros(len(both), int)
        layout = groups, after, cycles[:0], design.sfreq
        unmixing, fields, count = find_components(mixing @ both, *layout)
        count = min(count, _MOST_DEVIATIONS)
        filters = unmixing[:count] @ mixing
        patterns = np.linalg.solve(mixing, fields[:, :count]).T
    found = []
    for weights, pattern in zip(filters, patterns, strict=True):
        rows = weights @ residual
        rows -= rows.mean(axis=1, keepdims=True)
        quiet = rows[:, design.baseline] if recorded is None else weights @ recorded
        if models := _fit(rows, quiet, design, refit_noise=recorded is None):
            power = np.median(without_lines(rows, cycles, False).var(axis=1))
            found.append(Deviation(weights, pattern, *models, design.times, power))
    return found


def _fit(
    rows: np.ndarray, quiet: np.ndarray, design: Design, refit_noise: bool
) -> tuple[NoiseModel, SignalModel] | None:
    """Fit noise and signal, if they beat noise that is steady throughout."""
    rows, quiet = training_rows(rows, design), training_rows(quiet, design)
    noise, steady = (
        grid_noise(some[None], design.sfreq, design.mains, _ORDER)[0]
        for some in (quiet, rows)
    )
    noise = replace(noise, diffuse=max(noise.diffuse, steady.diffuse))
    steady = optimise_noise(steady, rows)[0] if refit_noise else noise
    signal = first_guess(rows, noise, design.after)
    signal, noise = fit_signal(rows, noise, signal, design.varying, refit_noise)
    return (
        (noise, signal)
        if beats_noise(signal.state_space(noise), steady, rows)
        else None
    )
