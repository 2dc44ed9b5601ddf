"""A muscle model built differently from add_muscle, and the peers of MuscleCleaner."""

import mne
import numpy as np
from scipy.signal import butter, sosfilt, sosfiltfilt

import mne_bcgica as mb


def score(estimate, truth, band=(1, 70)):
    return mb.metrics.snr(estimate, truth, band)


def add_noise_bursts(raw, seed=0, lowest=20.0, own=0.0, n_muscles=4, duty=0.1):
    """Add high-passed Gaussian noise, 10 dB above the EEG, around the lowest sensors.

    ``own`` is the size of a part that is independent in each channel.
    """
    rng = np.random.default_rng(seed)
    data, sfreq = raw.get_data(), raw.info["sfreq"]
    places = np.array([channel["loc"][:3] for channel in raw.info["chs"]])
    rim = np.argsort(places[:, 2])[: max(2, len(places) // 3)]
    artifact, active = np.zeros_like(data), np.zeros(raw.n_times, dtype=bool)
    for _ in range(n_muscles):
        apart = np.linalg.norm(places - places[rng.choice(rim)], axis=1)
        pattern = np.exp(-0.5 * (apart / 0.05) ** 2) + 0.03
        force = np.zeros(raw.n_times)
        for _ in range(int(duty * raw.times[-1])):
            length = int(rng.uniform(0.5, 1.5) * sfreq)
            start = rng.integers(raw.n_times - length)
            force[start:][:length] += np.hanning(length) ** 0.5 * rng.uniform(0.5, 1.5)
        sos = butter(4, lowest * rng.uniform(0.8, 1.2), "high", fs=sfreq, output="sos")
        noise = sosfilt(sos, rng.standard_normal((1 + len(data), raw.n_times)))
        artifact += pattern[:, None] * (noise[0] + own * noise[1:]) * force
        active |= force > 0
    gain = 10**0.5 * np.median(data.std(axis=1) / artifact[:, active].std(axis=1))
    return mne.io.RawArray(data + gain * artifact, raw.info, verbose="error")


def best_low_pass(noisy, truth):
    """Score the low-pass filter that the truth shows to be best."""

    def filtered(cutoff):
        sos = butter(4, cutoff, fs=noisy.info["sfreq"], output="sos")
        return noisy.copy().apply_function(lambda x: sosfiltfilt(sos, x))

    return max(score(filtered(f), truth) for f in (6, 8, 10, 12, 15, 20, 25, 30, 40))
