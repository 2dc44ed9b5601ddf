"""Bursts of scalp muscles, built from the firing of motor units."""

from typing import Any

import mne
import numpy as np
from scipy.signal.windows import tukey

from ..core.data import true_runs
from .eeg import scalp_channels

# Directions from the head's centre (right, front, up): temporalis, frontalis and neck.
_SITES = np.array(
    [
        (-1, 0.3, 0),
        (1, 0.3, 0),
        (-0.3, 1, 0.1),
        (0.4, -1, -0.3),
        (0.3, 1, 0.1),
        (-0.4, -1, -0.3),
    ]
)
_N_UNITS = 8  # a muscle
_UNIT_SPREAD = 0.15  # of the units around their muscle, in head radii
_REACH = 0.35  # head radii at which a unit's potential has fallen to a third
_BURST_SECONDS = (0.3, 2.0)
_FIRING_HZ = (15.0, 35.0)
_PEAK_HZ = (35.0, 80.0)  # of the spectrum of a unit's action potential


def add_muscle(
    raw: mne.io.BaseRaw,
    n_muscles: int = 4,
    ratio_db: float = 10.0,
    duty: float = 0.1,
    random_state: Any = None,
) -> tuple[mne.io.BaseRaw, mne.Annotations]:
    """Add bursts of muscle activity to the EEG channels of a copy of a recording.

    Each muscle has eight motor units, each with its own place, firing times and
    biphasic action potential, so that no muscle has a single map. Muscles contract
    independently, for 0.3 to 2 seconds at a time.

    Parameters
    ----------
    raw : Raw
        The clean recording. Channels with no position are placed at random.
    n_muscles : int
        How many muscles: at the temples, the forehead and the neck, in turn.
    ratio_db : float
        The power of the bursts, while they last, over that of the EEG above 1 Hz, in
        the median channel.
    duty : float
        About which share of the time each muscle is active, between 0 and 1.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    raw : Raw
        The new recording.
    bursts : mne.Annotations
        When any muscle was active, in seconds on ``raw.times``.
    """
    if n_muscles < 1 or not 0 < duty < 1:
        raise ValueError("n_muscles must be 1 or more, and duty between 0 and 1.")
    rng = np.random.default_rng(random_state)
    raw = raw.copy().load_data()
    (picks, places), sfreq = scalp_channels(raw.info, rng), raw.info["sfreq"]

    artifact = np.zeros((len(picks), raw.n_times))
    active = np.zeros(raw.n_times, dtype=bool)
    for site in np.resize(_SITES, (n_muscles, 3)):
        units = site / np.linalg.norm(site) + rng.normal(0, _UNIT_SPREAD, (_N_UNITS, 3))
        distances = np.linalg.norm(places[:, None] - units, axis=-1)
        patterns = (1 + (distances / _REACH) ** 2) ** -1.5
        force = _force(raw.n_times, sfreq, duty, rng)
        artifact += patterns @ _firing(raw.n_times, sfreq, rng) * force
        active |= force > 0

    eeg = raw.get_data(picks)
    fast = mne.filter.filter_data(eeg, sfreq, 1.0, None, method="iir", verbose="error")
    ratios = fast.std(axis=1) / artifact[:, active].std(axis=1)
    raw[picks, :] = eeg + 10 ** (ratio_db / 20) * np.median(ratios) * artifact
    starts, stops = np.transpose(true_runs(active)) / sfreq
    return raw, mne.Annotations(starts, stops - starts, "muscle")


def _force(
    n_times: int, sfreq: float, duty: float, rng: np.random.Generator
) -> np.ndarray:
    force = np.zeros(n_times)
    count = max(1, round(duty * n_times / sfreq / np.mean(_BURST_SECONDS)))
    for seconds in rng.uniform(*_BURST_SECONDS, count):
        length = min(n_times, round(seconds * sfreq))
        start = rng.integers(n_times - length + 1)
        force[start : start + length] += rng.lognormal(0, 0.4) * tukey(length, 0.4)
    return force


def _firing(n_times: int, sfreq: float, rng: np.random.Generator) -> np.ndarray:
    """Give each motor unit's train of action potentials, at unit variance."""
    freqs = np.fft.rfftfreq(n_times, 1 / sfreq)
    rates = rng.uniform(*_FIRING_HZ, (_N_UNITS, 1))
    spikes = rng.poisson(rates / sfreq, (_N_UNITS, n_times))
    relative = freqs / (rng.uniform(*_PEAK_HZ) * rng.lognormal(0, 0.15, (_N_UNITS, 1)))
    potential = 1j * relative * np.exp(-(relative**2) / 2)  # a Gaussian's derivative
    trains = np.fft.irfft(np.fft.rfft(spikes) * potential, n_times)
    return trains / np.maximum(trains.std(axis=1, keepdims=True), np.finfo(float).eps)
