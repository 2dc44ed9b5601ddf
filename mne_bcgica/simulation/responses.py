"""Evoked responses whose size and latency change from trial to trial."""

from typing import Any

import mne
import numpy as np
from scipy.signal import butter, sosfiltfilt

from ..core.channels import pick_channels
from ..core.data import get_data, set_data

_BAND = (1.0, 40.0)  # Hz: the noise that ``snr`` refers to
# Latency and width in seconds, and height: an early complex and a slower late wave.
_PEAKS = ((0.10, 0.018, -0.8), (0.17, 0.028, 1.0), (0.30, 0.050, -0.45))
_PATCH = 0.06  # metres: the reach of a pattern's lobes
_RISE = 0.02  # seconds over which a response that comes early is faded in


def add_responses(
    epochs: mne.BaseEpochs,
    snr: float = 0.0,
    size_spread: float = 0.35,
    jitter: float = 0.02,
    waveform: np.ndarray | None = None,
    pattern: np.ndarray | None = None,
    random_state: Any = None,
) -> tuple[mne.BaseEpochs, mne.BaseEpochs]:
    """Add a response of random size and latency to each trial of some noise.

    Parameters
    ----------
    epochs : mne.Epochs
        The noise, which is left untouched. Time zero is the stimulus.
    snr : float
        The response's power after the stimulus over that of the 1-40 Hz noise, in dB,
        in the channel where that ratio is highest.
    size_spread : float
        The standard deviation of the logarithm of a trial's size.
    jitter : float
        The standard deviation of a trial's latency, in seconds.
    waveform : array, shape (n_times,) | None
        The response on ``epochs.times``; by default peaks at 100, 170 and 300 ms.
    pattern : array, shape (n_good_channels,) | None
        Its weight in each good EEG or MEG channel; by default two smooth lobes of
        opposite sign, or random weights where channels have no positions.
    random_state : int | numpy.random.Generator | None
        The seed.

    Returns
    -------
    noisy : mne.Epochs
        The noise plus the responses.
    truth : mne.Epochs
        The responses alone. Its metadata give each trial's ``size`` and ``latency``.
    """
    import pandas as pd

    if not isinstance(epochs, mne.BaseEpochs):
        raise TypeError(f"add_responses needs Epochs, got {type(epochs).__name__}.")
    rng = np.random.default_rng(random_state)
    noisy = epochs.copy().load_data()
    picks, times = pick_channels(noisy.info), noisy.times
    noise = get_data(noisy, picks)
    sizes = np.exp(size_spread * rng.standard_normal(len(noise)))
    latencies = jitter * rng.standard_normal(len(noise))
    courses = sizes[:, None] * _courses(times, latencies, waveform)
    if not courses.any():
        raise ValueError("The response is zero: the epochs must go on after time 0.")

    level = _band_level(noise, noisy.info["sfreq"])
    if pattern is None:
        pattern = _pattern(noisy.info, picks, level, rng)
    if np.shape(pattern) != level.shape:
        raise ValueError(
            f"pattern needs one value a good channel, {len(picks)} in all."
        )
    best = (np.abs(pattern)[level > 0] / level[level > 0]).max()
    gain = 10 ** (snr / 20) / best / np.sqrt(np.mean(courses[:, times > 0] ** 2))
    responses = gain * np.asarray(pattern)[:, None] * courses[:, None]

    truth = noisy.copy()
    truth.get_data(copy=False)[:] = 0
    set_data(truth, picks, responses)
    set_data(noisy, picks, noise + responses)
    with mne.use_log_level("warning"):
        truth.metadata = pd.DataFrame({"size": sizes, "latency": latencies})
    return noisy, truth


def _courses(
    times: np.ndarray, latencies: np.ndarray, waveform: np.ndarray | None
) -> np.ndarray:
    shifted = times - latencies[:, None]
    if waveform is None:
        waves = sum(h * np.exp(-0.5 * ((shifted - t) / w) ** 2) for t, w, h in _PEAKS)
    elif np.shape(waveform) == times.shape:
        waves = np.interp(shifted, times, waveform, left=0, right=0)
    else:
        raise ValueError(f"waveform needs one value a sample, {len(times)} in all.")
    return waves * np.clip(times / _RISE, 0, 1)


def _band_level(noise: np.ndarray, sfreq: float) -> np.ndarray:
    """Give each channel's RMS within the band."""
    band = _BAND[0], min(_BAND[1], 0.45 * sfreq)
    sos = butter(4, band, "bandpass", fs=sfreq, output="sos")
    # A mirror image has no step in it, so mains and drift do not ring into the band.
    mirror = {"padtype": "even", "padlen": noise.shape[-1] - 1}
    powers = [sosfiltfilt(sos, trial, **mirror).var(axis=-1) for trial in noise]
    return np.sqrt(np.mean(powers, axis=0))


def _pattern(
    info: mne.Info, picks: np.ndarray, level: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    places = np.array([info["chs"][pick]["loc"][:3] for pick in picks])
    weights = rng.standard_normal(len(picks))
    if len(picks) > 8 and np.isfinite(places).all() and np.ptp(places) > 0:
        centres = places[rng.choice(len(places), 2, replace=False)]
        apart = np.linalg.norm(places[:, None] - centres, axis=-1)
        weights = np.exp(-0.5 * (apart / _PATCH) ** 2) @ [1.0, -0.6]
    types = np.array(info.get_channel_types(picks))
    return weights * [np.median(level[types == kind]) for kind in types]
