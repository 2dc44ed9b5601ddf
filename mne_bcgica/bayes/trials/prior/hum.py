"""A machine's hum, which stays in the average if stimuli come at a steady rate."""

import numpy as np
from scipy import signal, stats

from ..narrowband import without_lines
from ..noise import Design, subsample_trials

_MOST_LINES, _MOST_FREQS = 6, 2000
_FEWEST_CYCLES = 3  # in the baseline
_FALSE_ALARMS = 1e-3, 0.05  # in each span: to find a line, and to take it from a series
_LEAST_AGREEMENT = 0.7  # of the two spans' complex amplitudes: 1 if they are equal


def without_hum(data: np.ndarray, design: Design) -> np.ndarray:
    """Take from (trials, series, times) the sinusoids that run through their average.

    They have one amplitude and phase before the stimulus and after, which a response
    has only where trials overlap.
    """
    if design.overlapping or design.baseline.sum() < 4 * _FEWEST_CYCLES:
        return data
    lowest = _FEWEST_CYCLES * design.sfreq / design.baseline.sum()
    step = design.sfreq / (6 * len(design.times))
    freqs = np.arange(lowest, 0.45 * design.sfreq, step)[:_MOST_FREQS]
    waves = np.exp(2j * np.pi * np.outer(design.times, freqs))
    plain = without_lines(data, design.mains / design.sfreq)
    spans = design.baseline, design.after
    analyses = np.zeros((2, *waves.shape), complex)
    for analysis, span in zip(analyses, spans, strict=True):
        taper = signal.get_window("hann", span.sum())[:, None]
        analysis[span] = 2 * taper / taper.sum() * waves[span].conj()
    average = plain.mean(axis=0)
    some = subsample_trials(plain.swapaxes(1, 2)).transpose(2, 0, 1)
    errors = np.stack([(rows @ analyses).var(axis=1, ddof=1) for rows in some], axis=1)
    errors = errors / len(data) + 1e-300
    finding, taking = stats.f.isf(_FALSE_ALARMS, 2, 2 * some.shape[1] - 2)
    hum = np.zeros_like(average)
    for _ in range(_MOST_LINES):
        before, after = amplitudes = (average - hum) @ analyses
        powers = np.abs(amplitudes) ** 2
        agreement = 2 * (before * after.conj()).real / (powers.sum(axis=0) + 1e-300)
        ratios = (powers / errors).min(axis=0) * (agreement > _LEAST_AGREEMENT)
        if ratios.max(initial=0) < finding:
            break
        line = np.argmax((ratios * agreement).max(axis=0))
        amplitude = amplitudes[..., line].mean(axis=0) * (ratios[:, line] > taking)
        hum += np.outer(amplitude, waves[:, line]).real
    return data - hum
