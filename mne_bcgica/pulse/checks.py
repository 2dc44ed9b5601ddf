"""Checks of a pulse cleaner on the user's own recording, where no truth is known."""

from collections.abc import Callable
from dataclasses import dataclass

import mne
import numpy as np
from scipy import signal

from .. import metrics
from ..core.channels import pick_channels, with_positions
from ..core.data import good_samples, spread
from ..numerics.filters import band_pass
from ..numerics.resampling import decimate
from ..simulation.eeg import cortical_patterns
from .decimated import PULSE_BAND, WORKING_RATE, decimation, read_decimated
from .figures import PULSE_BANDS, PulseChecks, bands_at
from .model.bands import roots
from .model.regression import cycle_index, cycling_share, measure_locking

MOTION_RATE = 300.0  # Hz, at least; decimation is then flat to beyond 100 Hz
_LONGEST = 180.0  # s
_PROBE_SIZE = 0.3  # of the cleaned EEG: too faint to change what the cleaner learns


@dataclass
class Excerpt:
    """The middle minutes of a recording, before and after."""

    before: np.ndarray
    after: np.ndarray
    loops: np.ndarray
    good: np.ndarray
    beats: np.ndarray  # s from the excerpt's start
    sfreq: float
    info: mne.Info
    scored: np.ndarray  # the samples that are still good afterwards


def take_excerpt(
    raw: mne.io.BaseRaw,
    picks: np.ndarray,
    cleaned: np.ndarray,
    beats: np.ndarray,
    scored: np.ndarray,
) -> Excerpt | None:
    """Keep what the checks need, since a report is made after the data changed."""
    sfreq, good = raw.info["sfreq"], good_samples(raw)
    factor = decimation(raw, MOTION_RATE)
    length = min(raw.n_times, round(_LONGEST * sfreq))
    start = int(np.clip(np.median(beats) * sfreq - length / 2, 0, raw.n_times - length))
    stop = start + length
    beats = beats[(beats * sfreq >= start) & (beats * sfreq < stop - factor)]
    beats, kept = beats - start / sfreq, good[start:stop:factor]
    if len(cycle_index(sfreq, scored[start:stop], beats * sfreq)) < 8:
        return None
    loops = pick_channels(raw.info, roles=("cwl",))
    data = read_decimated(raw, np.r_[picks, loops], factor, good, start, stop)
    before, motion = np.split(data, [len(picks)])
    removed = raw.get_data(picks, start, stop) - cleaned[:, start:stop]
    after, info = before - decimate(removed, factor), mne.pick_info(raw.info, picks)
    scored = scored[start:stop:factor]
    return Excerpt(before, after, motion, kept, beats, sfreq / factor, info, scored)


def run_checks(
    excerpt: Excerpt, clean: Callable[[Excerpt, np.ndarray], np.ndarray]
) -> PulseChecks:
    """Measure what is left of the pulse, and what survives of a known signal."""
    factor = max(1, int(excerpt.sfreq // WORKING_RATE))
    sfreq, good = excerpt.sfreq / factor, excerpt.scored[::factor]
    pair = decimate(np.array([excerpt.before, excerpt.after]), factor)
    pair, beats = band_pass(pair, sfreq, 1.0, 40.0) * good, excerpt.beats * sfreq
    index = cycle_index(sfreq, good, beats)
    means = np.array([[row[index].mean(axis=0) for row in data] for data in pair])
    powers = np.array([(data**2).sum(axis=0)[index] for data in pair]) / pair.shape[1]
    narrow = band_pass(pair, sfreq, *PULSE_BAND)
    lockings = [measure_locking(data, sfreq, good, beats) for data in narrow]

    spectra = np.abs(np.fft.rfft(pair, 2 * pair.shape[-1])) ** 2
    spectra /= spectra.sum(axis=-1, keepdims=True) + 1e-300
    repeats = np.fft.irfft(spectra.sum(axis=1))[:, : round(3 * sfreq)]
    removed = (pair[0] - pair[1]) * good
    strengths, axes = np.linalg.eigh(removed @ removed.T)
    shown = np.arange(len(strengths))[::-1][:6]

    probe = _probe(excerpt)
    survivor = clean(excerpt, excerpt.before + probe) - clean(excerpt, excerpt.before)
    probe, survivor = probe * excerpt.scored, survivor * excerpt.scored
    error = survivor - probe
    rate = sfreq / np.median(np.diff(beats))
    return PulseChecks(
        sfreq=sfreq,
        info=excerpt.info,
        mean_beats=means,
        cycle_rms=np.sqrt(np.median(powers, axis=1)),
        shares=[max(locking.share, 0.0) for locking in lockings],
        autocorrelations=repeats / repeats[:, :1],
        patterns=axes[:, shown],
        pattern_shares=strengths[shown] / strengths.sum(),
        inps=metrics.inps(pair[0], pair[1], rate, sfreq=sfreq),
        kept=_band_ratios(survivor, probe, probe, excerpt.sfreq),
        error=_band_ratios(error, error, probe, excerpt.sfreq),
        locked_left=[
            cycling_share(band_pass(pair[1], sfreq, *band), index)
            for band in PULSE_BANDS.values()
        ],
    )


def _probe(excerpt: Excerpt) -> np.ndarray:
    """Make cortical activity with the cleaned EEG's spectrum, in the data's span.

    Without electrode positions it is the cleaned EEG played backwards. That has
    passed the cleaner once, and so survives a little better than new sources do.
    """
    cleaned = band_pass(excerpt.after, excerpt.sfreq, 1.0) * excerpt.scored
    placed = with_positions(excerpt.info)
    if placed is None or len(placed.ch_names) < len(cleaned):
        return _PROBE_SIZE * cleaned[:, ::-1]
    rng, n_times = np.random.default_rng(0), cleaned.shape[1]
    strengths, axes = np.linalg.eigh(np.atleast_2d(np.cov(excerpt.before[:, ::3])))
    span = axes[:, strengths > 1e-10 * strengths[-1]]
    patterns = span.T @ cortical_patterns(placed, rng)[0]
    mixing = span @ roots(patterns @ patterns.T)[1]  # as many sources as dimensions
    spectra = np.fft.rfft(mixing @ rng.standard_normal((len(patterns), n_times)))
    some = spread(cleaned, 8)
    freqs, power = signal.welch(some, nperseg=round(excerpt.sfreq), average="median")
    shape = np.interp(np.fft.rfftfreq(n_times), freqs, np.median(power, axis=0))
    probe = np.fft.irfft(spectra * np.sqrt(shape), n_times)
    size = np.median(np.abs(some[:, excerpt.scored]))
    return _PROBE_SIZE * probe * size / np.median(np.abs(spread(probe, 8)))


def _band_ratios(
    first: np.ndarray, second: np.ndarray, probe: np.ndarray, sfreq: float
) -> list[float]:
    """Give two signals' shared power over the probe's, in each band."""
    length = min(probe.shape[1], round(2 * sfreq))
    freqs, shared = signal.csd(first, second, sfreq, nperseg=length)
    whole = signal.welch(probe, sfreq, nperseg=length)[1]
    masks = [(freqs >= low) & (freqs < high) for low, high in bands_at(sfreq).values()]
    return [float(shared[:, m].real.sum() / whole[:, m].sum()) for m in masks]
