"""Real clenches, a muscle model built differently from add_muscle, and a peer."""

import mne
import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import butter, find_peaks, sosfilt, sosfiltfilt

import mne_bcgica as mb
from tests.recordings import motor_eeg, read

CLENCHES = "muscle/jaw-clenches_raw.fif"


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


def emg_power(raw):
    """The mean channel's power at 25 to 90 Hz, over 0.3 s."""
    sfreq = raw.info["sfreq"]
    sos = butter(4, (25, 90), "bandpass", fs=sfreq, output="sos")
    power = np.mean(sosfiltfilt(sos, raw.get_data()) ** 2, axis=0)
    return uniform_filter1d(power, round(0.3 * sfreq))


def clench_samples(raw):
    power = emg_power(raw)
    return find_peaks(power, 30 * np.median(power), distance=raw.info["sfreq"])[0]


def clench_falls(raw, cleaned):
    """By how many dB each clench falls."""
    return 10 * np.log10(emg_power(raw) / emg_power(cleaned))[clench_samples(raw)]


def real_clenches(run=11):
    """The real clenches, above 10 Hz, on 16 channels of other EEG; and that EEG."""
    source = read(CLENCHES)
    truth = motor_eeg(run).crop(0, 62).resample(256).filter(1, None)
    truth.pick(truth.ch_names[::4]).crop(0, source.times[-1])
    gate = np.zeros(source.n_times)
    gate[clench_samples(source)] = 1
    gate = np.convolve(gate, np.hanning(155) ** 0.5, "same")
    data = truth.get_data() + gate * source.filter(10, None).get_data()
    return mne.io.RawArray(data, truth.info, verbose="error"), truth


def best_low_pass(noisy, truth):
    """Score the low-pass filter that the truth shows to be best."""

    def filtered(cutoff):
        sos = butter(4, cutoff, fs=noisy.info["sfreq"], output="sos")
        return noisy.copy().apply_function(lambda x: sosfiltfilt(sos, x))

    return max(score(filtered(f), truth) for f in (6, 8, 10, 12, 15, 20, 25, 30, 40))
