"""Trials as BayesDenoiser sees them: scaled, and at the rate that their band needs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import mne
import numpy as np
from scipy import fft, stats

from ..core.channels import list_names, match_channels, pick_channels
from ..core.data import Inst, check_finite, loaded
from ..core.log import warn
from ..core.store import record
from ..numerics.whitening import per_type
from .trials import narrowband
from .trials.narrowband import Resampler

_USUAL_BAND = 100.0  # Hz; it is widened if the data show a response above it
_FEWEST_SAMPLES = 8  # in the baseline and after it
_SHORT_BASELINE = 0.05  # seconds
_WANTED_SAMPLES = 16  # in the baseline, at the working rate
_MOST_LINES = 20
_MOST_MODELLED_LINES = 8
_SURVEYED_TRIALS = 20
_FLAT = 1e-9  # of the median spread of the channel's type


@record("preprocessing")
@dataclass
class Preprocessing:
    """The channels, their scales, and the band that is modelled."""

    ch_names: list[str]
    scales: np.ndarray
    sfreq: float  # of the recording
    rate: float  # the working rate: twice the band's upper edge
    line_freq: float | None
    nave: int

    def n_working(self, n_times: int) -> int:
        """Give the number of samples of a trial at the working rate."""
        return max(round(n_times * self.rate / self.sfreq), 1)

    def lines(self, n_times: int) -> np.ndarray:
        """Give the mains and its harmonics, as far as a trial can tell them apart."""
        if not self.line_freq:
            return np.empty(0)
        lines = self.line_freq * np.arange(1, min(_MOST_LINES, n_times // 16) + 1)
        return lines[lines < 0.495 * self.sfreq]

    def modelled_lines(self, n_times: int) -> np.ndarray:
        """Give the lines that lie within the band."""
        lines = self.lines(n_times)[:_MOST_MODELLED_LINES]
        return lines if self.rate == self.sfreq else lines[lines < 0.48 * self.rate]

    def down(self, n_times: int) -> Resampler:
        """Give the change to the working rate."""
        cycles = self.lines(n_times), self.modelled_lines(n_times)
        return Resampler(
            n_times, self.n_working(n_times), *(c / self.sfreq for c in cycles)
        )

    def up(self, n_times: int, mains: bool = False) -> Resampler:
        """Give the change back, for series with mains in them or without."""
        n = self.n_working(n_times)
        cycles = self.modelled_lines(n_times) * n_times / (n * self.sfreq)
        return Resampler(n, n_times, cycles if mains else cycles[:0])

    def working_times(self, times: np.ndarray) -> np.ndarray:
        """Give the times of the working samples."""
        n = self.n_working(len(times))
        return times[0] + ((np.arange(n) + 0.5) * len(times) / n - 0.5) / self.sfreq

    def picks(self, inst: Inst) -> np.ndarray:
        """Find the channels in a recording, which must have the same rate."""
        if not np.isclose(inst.info["sfreq"], self.sfreq):
            raise ValueError(
                f"The noise model is for data at {self.sfreq:g} Hz, but these are at "
                f"{inst.info['sfreq']:g} Hz. Resample them to the same rate."
            )
        return match_channels(inst.info, self.ch_names)

    def read(self, inst: Inst) -> np.ndarray:
        """Give the scaled (trials, channels, times) at the working rate."""
        down, data, spreads = self.down(len(inst.times)), [], []
        for trial in each_trial(inst, self.picks(inst)):
            spreads.append(np.ptp(trial, axis=-1))
            data.append(down(trial / self.scales[:, None]))
        if (flat := ~np.any(spreads, axis=0)).any():
            names = list_names(np.array(self.ch_names)[flat].tolist())
            raise ValueError(
                f"These channels are flat here, but were not in the fit: {names}. "
                "Mark them as bad and fit again."
            )
        return np.array(data)


def n_trials(inst: Inst) -> int:
    """Count the trials; an average is one."""
    return 1 if isinstance(inst, mne.Evoked) else len(inst)


def condition_labels(epochs: mne.BaseEpochs) -> tuple[np.ndarray, list[str]]:
    """Give each trial's condition, counted from 0, and the conditions' names."""
    codes, labels = np.unique(epochs.events[:, 2], return_inverse=True)
    names = {code: str(name) for name, code in epochs.event_id.items()}
    return labels, [names.get(code, str(code)) for code in codes]


def trials_overlap(inst: Inst) -> bool:
    """Say whether stimuli often follow each other within the length of a trial."""
    if n_trials(inst) < 2:
        return False
    # Events count the recording's samples, even after decimation. An EpochsArray's
    # may only count the trials.
    sfreq = getattr(inst, "_raw_sfreq", inst.info["sfreq"])
    gap = np.quantile(np.diff(np.sort(inst.events[:, 0])), 0.25)
    return bool(1 < gap < sfreq * (inst.times[-1] - inst.times[0]))


def each_trial(inst: Inst, picks: np.ndarray) -> Iterator[np.ndarray]:
    """Give copies of the trials one at a time, refusing NaN by the channel's name."""
    data = (
        inst.data[None] if isinstance(inst, mne.Evoked) else inst.get_data(copy=False)
    )
    if not len(data):
        raise ValueError("There are no epochs left. Check the rejection limits.")
    names = [inst.ch_names[pick] for pick in picks]
    for trial in data:
        check_finite(trial[picks], names)
        yield trial[picks]


def split_times(
    times: np.ndarray, baseline: Any, needed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Flag the baseline, and the samples after it, where a response may be."""
    start, stop = (None, 0.0) if baseline is None else baseline
    slack = 1e-6 * (times[-1] - times[0]) / len(times)
    after = times > (np.inf if stop is None else stop + slack)
    before = ~after & (times >= (-np.inf if start is None else start - slack))
    if needed and (baseline is None or before.sum() < _FEWEST_SAMPLES):
        raise ValueError(
            f"The noise is learnt on the baseline, but baseline={baseline} holds "
            f"{0 if baseline is None else before.sum()} samples of data that run from "
            f"{times[0]:.3g} to {times[-1]:.3g} s. That is too short: make epochs that "
            "start 0.2 s or more before the stimulus, or pass a recording as noise."
        )
    if after.sum() < _FEWEST_SAMPLES:
        raise ValueError(
            f"baseline={baseline} leaves {after.sum()} samples after it, which is too "
            "few for a response. End the baseline at the stimulus, as in (None, 0)."
        )
    return before & (baseline is not None), after


def choose_preprocessing(
    inst: Inst, picks: np.ndarray, baseline: Any, needed: bool, fmax: Any
) -> Preprocessing:
    """Look over the data, and choose the channels, the mains and the band."""
    if not len(picks):
        raise ValueError(
            "There are no good EEG or MEG channels to denoise. Check picks, the "
            'channel types and info["bads"].'
        )
    sfreq = float(inst.info["sfreq"])
    before, after = split_times(inst.times, baseline, needed)
    if needed and before.sum() < max(_SHORT_BASELINE * sfreq, _WANTED_SAMPLES):
        warn(
            f"The baseline is short ({before.sum()} samples, {before.sum() / sfreq:.3g}"
            " s), so the noise model is rough. 0.2 s or more is better."
        )
    picks = np.array(sorted(picks, key=inst.ch_names.__getitem__))
    names = np.array(inst.ch_names)[picks]
    step = -(-max(n_trials(inst), 1) // _SURVEYED_TRIALS)
    average, spread, some = 0.0, 0.0, []
    for number, trial in enumerate(each_trial(inst, picks)):
        average = average + trial / n_trials(inst)
        spread = np.maximum(spread, np.ptp(trial, axis=-1))
        some += [trial] if number % step == 0 else []
    live, scales = _scales(np.asarray(spread), inst.get_channel_types(picks), names)

    sample = np.array(some)[:, live] / scales[:, None]
    freqs, power = narrowband.pooled_spectrum(sample, sfreq)
    power = (power / (np.median(power, axis=1, keepdims=True) + 1e-300)).T
    line = narrowband.find_mains(freqs, power.mean(axis=1), inst.info["line_freq"])
    nave = int(getattr(inst, "nave", 1))
    prep = Preprocessing(names[live].tolist(), scales, sfreq, sfreq, line, nave)
    if fmax == "auto":
        passed = narrowband.find_cutoff(freqs, np.median(power, axis=1))
        passed = min(passed, 1.1 * (inst.info["lowpass"] or np.inf))
        both = np.concatenate([[np.asarray(average)[live] / scales[:, None]], sample])
        both = narrowband.without_lines(both, prep.lines(len(after)) / sfreq)
        fmax = min(passed, _response_band(both, before, after, sfreq))
    if fmax is not None:
        fewest = min(after.sum(), before.sum() if needed else np.inf)
        rate = max(2 * fmax, sfreq * _FEWEST_SAMPLES / fewest)
        prep.rate = float(rate) if rate < 0.9 * sfreq else sfreq
    return prep


def _scales(
    spread: np.ndarray, types: list[str], names: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flag the channels that are not flat, and give each the scale of its type."""
    if not spread.any():
        raise ValueError(f"All the channels are flat: {list_names(names.tolist())}.")
    scales = per_type(spread, types, spread > 0)
    live = spread > _FLAT * scales
    if not live.all():
        warn(
            f"Flat channels are left as they are: {list_names(names[~live].tolist())}."
        )
    return live, scales[live]


def _response_band(
    data: np.ndarray, before: np.ndarray, after: np.ndarray, sfreq: float
) -> float:
    """Give the top of the highest octave in which power rises after the stimulus.

    ``data`` holds the average, and then some trials.
    """
    shortest = min(after.sum(), before.sum() or np.inf) / sfreq
    top = low = max(_USUAL_BAND, _WANTED_SAMPLES / 2 / shortest)
    spectrum = fft.dct(data, overwrite_x=True)
    freqs = np.arange(len(after)) * sfreq / (2 * len(after))
    while low < 0.45 * sfreq and before.any():
        band = (freqs >= low) & (freqs < 2 * low)
        power = fft.idct(spectrum * band, overwrite_x=True) ** 2
        rise = power[..., after].mean(-1) / (power[..., before].mean(-1) + 1e-300)
        dof = band.mean() * after.sum(), band.mean() * before.sum()
        limit = 1.5 * stats.f.isf(1e-3 / data.shape[1], *dof)
        low *= 2
        if max(rise[0].max(), np.median(rise[1:], axis=0).max()) > limit:
            top = low
    return top


def noise_trials(noise: Any, prep: Preprocessing, n_times: int) -> Inst:
    """Give a recording of noise as epochs; a Raw is cut to the trials' length."""
    if isinstance(noise, mne.BaseEpochs):
        return loaded(noise)
    prep.picks(noise)
    if noise.n_times >= (length := min(n_times, noise.n_times)) >= 2 * _WANTED_SAMPLES:
        starts = np.arange(0, noise.n_times - length + 1, length)[:200]
        events = np.column_stack(
            [starts + noise.first_samp, 0 * starts, 0 * starts + 1]
        )
        span = {"tmin": 0, "tmax": (length - 1) / prep.sfreq, "baseline": None}
        cut = mne.Epochs(
            noise, events, **span, proj=False, preload=True, verbose="error"
        )
        if len(cut):
            return cut
    raise ValueError(
        "The noise recording is too short, or is all marked as bad. It needs at least "
        "one good stretch as long as a trial."
    )


def good_picks(info: mne.Info, picks: Any, space: str) -> np.ndarray:
    """Give the channels that a space works on."""
    if space != "sss":
        return pick_channels(info, picks)
    if not len(meg := pick_channels(info, picks, ("mag", "grad"))):
        raise ValueError('space="sss" is for MEG, and there is none. Use space="auto".')
    return meg
