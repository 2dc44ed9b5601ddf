"""A light copy of a recording's EEG, in the band and at the rate that beats need."""

import re
from dataclasses import dataclass, field

import mne
import numpy as np

from ..core.channels import bare_name
from ..core.data import (
    annotation_onsets,
    check_finite,
    continuous_spans,
    good_samples,
    true_runs,
)
from ..gradient.volumes.detect import has_gradient
from ..numerics.filters import band_pass
from ..numerics.resampling import decimate
from .model.regression import Locking, measure_locking

PULSE_BAND = (1.5, 22.0)  # Hz
DETECTION_RATE = 60.0  # Hz, at least, for finding beats
WORKING_RATE = 100.0  # Hz, at least; the artifact has nothing above half of it
SHORTEST_RECORDING = 5.0  # s
_WILD = 1.5  # times the range of the 3 s around it; a BAD span beyond that would ring
_LEFT_NAME = re.compile(r"(fp|af|f[ct]?|cp?|tp?|po?|o)([13579])(h?)")
_MIRROR = 0.015  # m by which an electrode may miss its partner's mirror image
_CHUNK = 4_000_000  # values read from a file at a time
_CACHE = 250_000  # and from memory, where a read costs little and the cache counts


@dataclass
class DecimatedEEG:
    """Band-passed EEG channels, and which of their samples may be learnt from."""

    data: np.ndarray
    sfreq: float
    good: np.ndarray
    # The (left, right) rows of channels that mirror each other, as far as is known.
    pairs: np.ndarray = field(default_factory=lambda: np.empty((0, 2), dtype=int))
    markers: dict[str, np.ndarray] = field(default_factory=dict)  # seconds, by name

    def locking(self, beats: np.ndarray) -> Locking:
        """Measure how much of the data repeats with beats given in seconds."""
        return measure_locking(self.data, self.sfreq, self.good, beats * self.sfreq)


def decimated_eeg(raw: mne.io.BaseRaw, picks: np.ndarray) -> DecimatedEEG:
    """Read ``picks`` of a recording at 60 Hz or a little more."""
    factor, good = decimation(raw, DETECTION_RATE), good_samples(raw)
    sfreq = raw.info["sfreq"] / factor
    data = read_decimated(raw, picks, factor, good)
    for row in range(0, len(data), 16):
        data[row : row + 16] = band_pass(data[row : row + 16], sfreq, *PULSE_BAND)
    pairs = mirror_pairs(raw.info, picks)
    return DecimatedEEG(data, sfreq, good[::factor], pairs, marker_times(raw))


def mirror_pairs(info: mne.Info, picks: np.ndarray) -> np.ndarray:
    """Give the (left, right) rows of ``picks`` that mirror each other.

    In the 10-20 system these are an odd number and the next. Other channels are
    paired by their positions, if they have any.
    """
    rows = {bare_name(info.ch_names[pick]): row for row, pick in enumerate(picks)}
    pairs = []
    for name, row in rows.items():
        left = _LEFT_NAME.fullmatch(name)
        if left and (right := f"{left[1]}{int(left[2]) + 1}{left[3]}") in rows:
            pairs.append((row, rows[right]))
    # Caps such as BioSemi's number their channels A1, A2, ..., C1, C2, ...
    if pairs and "b1" not in rows:
        return np.array(pairs)
    xyz = np.nan_to_num([info["chs"][pick]["loc"][:3] for pick in picks])
    apart = np.linalg.norm(xyz[:, None] * [-1, 1, 1] - xyz, axis=2)
    found = (xyz[:, 0] < -_MIRROR) & (apart.min(axis=1) < _MIRROR)
    return np.c_[np.flatnonzero(found), apart.argmin(axis=1)[found]]


def marker_times(raw: mne.io.BaseRaw) -> dict[str, np.ndarray]:
    """Give the onsets of each name of annotation, in seconds on ``raw.times``."""
    onsets, names = annotation_onsets(raw), raw.annotations.description
    return {name: np.unique(onsets[names == name]) for name in sorted(set(names))}


def decimation(inst: mne.io.BaseRaw, rate: float) -> int:
    """Give the largest decimation that keeps the sampling rate at ``rate`` or more."""
    return max(1, int(inst.info["sfreq"] // rate))


def read_decimated(
    raw: mne.io.BaseRaw,
    picks: np.ndarray,
    factor: int,
    good: np.ndarray,
    start: int = 0,
    stop: int | None = None,
) -> np.ndarray:
    """Read and decimate samples, without their offsets or wild ``BAD`` spans."""
    good = good[start:stop]
    out = np.empty((len(picks), -(-len(good) // factor)))
    joins = [first - start for first, _ in continuous_spans(raw)]
    joins = [join for join in joins if 0 < join < len(good)]
    count = max(1, (_CACHE if raw.preload else _CHUNK) // len(good))
    for row in range(0, len(picks), count):
        chosen = picks[row : row + count]
        data = raw.get_data(chosen, start, stop)
        check_finite(data, [raw.ch_names[pick] for pick in chosen])
        for join in joins:  # electrode offsets differ between joined recordings
            data[:, join:] -= (data[:, join] - data[:, join - 1])[:, None]
        _bridge(data, good, round(3 * raw.info["sfreq"]))
        data -= data[:, :1].copy()
        out[row : row + count] = decimate(data, factor)
    return out


def _bridge(data: np.ndarray, good: np.ndarray, reach: int) -> None:
    """Draw a line through each bad span that goes far beyond the data around it."""
    for start, stop in true_runs(~good):
        near = np.arange(max(start - reach, 0), min(stop + reach, len(good)))
        if len(near := near[good[near]]):
            around = np.ptp(data[:, near], axis=1)
            within = np.ptp(data[:, max(start - 1, 0) : stop + 1], axis=1)
            for row in np.flatnonzero(within > _WILD * around):
                line = np.interp(range(start, stop), near, data[row, near])
                data[row, start:stop] = line


def check_ready(raw: mne.io.BaseRaw, who: str) -> None:
    """Refuse a recording in which heartbeats cannot be looked for yet."""
    if (rate := raw.info["sfreq"]) < 50:
        raise ValueError(f"{who} needs data sampled at 50 Hz or more, got {rate:g} Hz.")
    if (seconds := good_samples(raw).sum() / rate) < SHORTEST_RECORDING:
        raise ValueError(
            f"{who} needs at least {SHORTEST_RECORDING:g} s outside BAD spans, and "
            f"this recording has {seconds:.1f} s. A minute or more works best."
        )
    if has_gradient(raw):
        raise ValueError(
            f"{who} cannot work while the MR gradient artifact is still there. Remove "
            "it first, before filtering or resampling: raw.apply(GradientCleaner())."
        )
