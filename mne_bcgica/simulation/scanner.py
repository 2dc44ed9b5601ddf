"""A whole EEG-fMRI recording, with its ECG."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from .eeg import simulate_eeg
from .gradient import add_gradient
from .pulse import add_pulse, simulate_beats

# Height (mV), time after R and width (s) of P, Q, R, S and the T wave, which the
# magnetohydrodynamic effect makes larger than R.
_WAVES = (
    (0.1, -0.16, 0.025),
    (-0.1, -0.028, 0.008),
    (1.0, 0.0, 0.01),
    (-0.25, 0.03, 0.01),
    (1.4, 0.24, 0.055),
    (-0.4, 0.42, 0.06),
)


def simulate_ecg(
    times: np.ndarray, beats: np.ndarray, random_state: Any = None
) -> np.ndarray:
    """Give an in-scanner ECG in volts, with a wandering baseline and noise."""
    rng = np.random.default_rng(random_state)
    ecg = 0.3 * np.sin(2 * np.pi * 0.26 * times) + 0.02 * rng.standard_normal(
        len(times)
    )
    for beat in beats:
        span = slice(*np.searchsorted(times, [beat - 0.3, beat + 0.7]))
        for height, delay, width in _WAVES:
            lag = times[span] - beat - delay * rng.normal(1, 0.04)
            ecg[span] += height * rng.normal(1, 0.1) * np.exp(-0.5 * (lag / width) ** 2)
    return 1e-3 * ecg


def simulate_scan(
    duration: float = 120.0,
    sfreq: float = 1000.0,
    ch_names: Sequence[str] | None = None,
    random_state: Any = None,
    *,
    motion: bool = False,
) -> tuple[mne.io.BaseRaw, mne.io.BaseRaw]:
    """Simulate EEG recorded during fMRI, with gradient and pulse artifacts.

    Parameters
    ----------
    duration : float
        The length in seconds.
    sfreq : float
        The sampling rate in Hz.
    ch_names : list of str | None
        EEG channels, by names from the 10-05 system; by default a 31-channel MR cap.
    random_state : int | numpy.random.Generator | None
        The seed.
    motion : bool
        Whether the head also moves, about every 40 s, and vibrates with the scanner,
        its pump and its fan.

    Returns
    -------
    raw : Raw
        The recording, with an ``ECG`` channel and volume markers.
    truth : Raw
        Its EEG channels with no artifact.
    """
    rng = np.random.default_rng(random_state)
    truth = simulate_eeg(duration, sfreq, ch_names, rng)
    beats = simulate_beats(duration, random_state=rng)
    restless: dict[str, Any] = {}
    if motion:  # the scan lasts from 5 s until a second or two before the end
        nods = rng.uniform(0.2, 0.8, round(duration / 40))
        nods = (np.arange(len(nods)) + nods) * duration / max(len(nods), 1)
        restless = {"nods": nods, "vibration_db": 13.0, "pump_db": 6.0}
        restless["scanning"] = 5.0, duration - 2
    raw = add_pulse(truth, beats, random_state=rng, **restless)
    info = mne.create_info(["ECG"], sfreq, "ecg")
    ecg = mne.io.RawArray(
        simulate_ecg(raw.times, beats, rng)[None], info, verbose="error"
    )
    raw.add_channels([ecg], force_update_info=True)
    return add_gradient(raw, random_state=rng), truth
