"""Each trial's amplitudes, latencies and conditions' probabilities, as a table."""

from __future__ import annotations  # naming pandas would import it

from dataclasses import dataclass
from typing import TYPE_CHECKING

import mne
import numpy as np

from ..core.log import warn
from .fit import BayesFit
from .trials.noise import LEAST_LOG_RATIO, Design
from .trials.prior.learning import FEWEST_TRIALS

if TYPE_CHECKING:
    import pandas as pd

ONLY_PRIOR = (
    "No response like the fitted one stands out in these trials. What is left of it in "
    "the result comes from the fit, not from them."
)
_PEAK_STEP = 0.001  # seconds between the times at which a peak is sought
_MOST_UNKNOWN = 0.5  # of the latency's prior variance, after a trial has been seen


@dataclass(frozen=True)
class Peak:
    """Where and when a wave of the usual size and delay is largest."""

    wave: int  # its place among the prior's waves
    channel: str
    time: float
    value: float  # in the channel's unit, with its sign
    energy: float  # in all channels, each type on its own scale


def wave_peaks(fit: BayesFit, baseline: np.ndarray | None = None) -> list[Peak]:
    """Give the peak of each wave, over its mean at any ``baseline`` times.

    The main wave, which has the most energy in the sensors, comes first.
    """
    if fit.prior is None:
        return []
    basis, peaks = fit.prior.whitener.basis, []
    times = np.arange(basis.onset, basis.stop, min(_PEAK_STEP, 0.05 / basis.band))
    values = basis.at(times)
    if baseline is not None and (seen := baseline >= basis.start).any():
        values -= basis.at(baseline[seen]).mean(axis=0)
    for index, (rows, wave) in enumerate(fit.prior.waves):
        field = fit.mixing[:, rows] @ wave.patterns.T @ (wave.courses @ values.T)
        channel, time = np.unravel_index(np.abs(field).argmax(), field.shape)
        value = float(field[channel, time] * fit.prep.scales[channel])
        energy = (1 - wave.absence) * float(np.sum(field**2))
        name = fit.prep.ch_names[channel]
        peaks.append(Peak(index, name, float(times[time]), value, energy))
    return sorted(peaks, key=lambda peak: -peak.energy)


def measure_trials(
    fit: BayesFit, epochs: mne.BaseEpochs, data: np.ndarray, design: Design
) -> pd.DataFrame:
    """Give a row for each trial of ``data``, indexed like ``epochs.metadata``."""
    import pandas as pd

    if fit.prior is None:
        raise ValueError(
            f"measure needs a response that was learnt from {FEWEST_TRIALS} trials or "
            f'more, and got {len(data)}. Fit with share="auto" on more trials first.'
        )
    inference = fit.prior.infer(fit.unmixing @ data, design.times)
    peaks = wave_peaks(fit, design.times[design.baseline])
    if not peaks:
        warn(
            "No response that is locked to the stimulus stands out from the noise, so "
            "there are no amplitudes or latencies."
        )
    elif inference.log_ratios.sum() < -LEAST_LOG_RATIO:
        warn(ONLY_PRIOR)
    names = "amplitude", "amplitude_sd", "latency", "latency_sd"
    columns = dict.fromkeys(names, np.full(len(data), np.nan))
    for number, peak in enumerate(peaks, start=1):
        posterior = inference.waves[peak.wave]
        (size, variance), (lag, lag_variance) = posterior.size(), posterior.lag()
        if number == 1:
            _check_latencies(lag_variance, fit.prior.waves[peak.wave][1].lag_spread)
        mean = inference.presence * size
        variance = inference.presence * (variance + size**2) - mean**2
        amplitude = abs(peak.value) * np.array([mean, np.sqrt(variance.clip(0))])
        values = *amplitude, peak.time + lag, np.sqrt(lag_variance)
        for name, value in zip(names, values, strict=True):
            quantity, _, sd = name.partition("_")
            parts = quantity, str(number) if number > 1 else "", sd
            columns["_".join(filter(None, parts))] = value
    probabilities = fit.prior.condition_probabilities(inference, design.times)
    for name, column in zip(fit.condition_names or [], probabilities.T, strict=False):
        columns[f"p_{name}"] = column
    index = epochs.selection if epochs.metadata is None else epochs.metadata.index
    table = pd.DataFrame(columns, index=index)
    table.attrs["waves"] = [
        {"channel": peak.channel, "latency": peak.time, "peak": peak.value}
        for peak in peaks
    ]
    return table


def _check_latencies(variances: np.ndarray, spread: float) -> None:
    """Warn if the main wave's latencies come more from the prior than the trials."""
    if np.median(variances) > _MOST_UNKNOWN * spread**2:
        warn(
            "The trials show little of how the main wave's latency varies: it is "
            "steady, or too weak to time. So latency is close to its mean in every "
            "trial, and its error may be larger than latency_sd says."
        )
