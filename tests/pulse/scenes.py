"""Recordings with a pulse artifact and a known truth, for tests and benchmarks."""

import mne
import numpy as np

import mne_bcgica as mb
from tests.recordings import data_path, motor_eeg, read

# The montage of Nakamura et al., with T9 and T10 for the mastoids.
NINE = ["F3", "F4", "C3", "C4", "Pz", "O1", "O2", "T9", "T10"]


def scene():
    """The stored recording, its truth and its beats. Its pulse model is not ours."""
    beats = np.loadtxt(data_path("scenes/pulse-beats.txt"))
    return read("scenes/pulse_raw.fif.gz"), read("scenes/pulse-truth_raw.fif.gz"), beats


def real_beats(subject, duration):
    """R peaks of a person in a scanner."""
    beats = np.loadtxt(data_path(f"scanner/r-peaks_sub-{subject}.txt"))
    beats += 0.4 - beats[0]
    return beats[beats < duration]


def real_eeg(run=7, step=1):
    """Every ``step``-th channel of a motor run, at 250 Hz."""
    raw = motor_eeg(run)
    return raw.pick(raw.ch_names[::step]).filter(0.5, 45).resample(250)


def simulated(duration=60, n_channels=16, seed=0, sfreq=200, beats=None, **pulse):
    """Simulated EEG with a pulse, its truth and its beats."""
    truth = mb.simulation.simulate_eeg(duration, sfreq, random_state=seed)
    truth.pick(truth.ch_names[:n_channels])
    if beats is None:
        beats = mb.simulation.simulate_beats(duration, random_state=seed)
    return (
        mb.simulation.add_pulse(truth, beats, random_state=seed, **pulse),
        truth,
        beats,
    )


def add_wavelets(truth, beats, seed=0):
    """Add a pulse unlike ``add_pulse``: wavelets on smooth maps, with random shapes."""
    rng = np.random.default_rng(seed)
    xyz = np.array([channel["loc"][:3] for channel in truth.info["chs"]])
    xyz = (xyz - xyz.mean(axis=0)) / xyz.std(axis=0)
    artifact = np.zeros((len(xyz), truth.n_times))
    for size in (1.0, 0.7, 0.5, 0.3, 0.2):
        pattern = xyz @ rng.normal(size=3) + 0.3 * xyz**2 @ rng.normal(size=3)
        pattern += 0.15 * rng.normal(size=len(xyz))
        freq, delay, width = rng.uniform([2, 0.2, 0.05], [11, 0.5, 0.12])
        for beat in beats:
            span = slice(*np.searchsorted(truth.times, [beat - 0.3, beat + 1.1]))
            lag = truth.times[span] - beat - rng.normal(delay, 0.008)
            wave = rng.normal(1, 0.15) * np.cos(2 * np.pi * freq * lag)
            wave += 0.15 * np.cos(
                2 * np.pi * rng.uniform(2, 12) * lag + rng.uniform(0, 7)
            )
            wave *= np.exp(-0.5 * (lag / width) ** 2)
            artifact[:, span] += size * np.outer(pattern, wave)
    data = truth.get_data()
    data += 4 * artifact * np.median(data.std(axis=1) / artifact.std(axis=1))
    return mne.io.RawArray(data, truth.info, truth.first_samp, verbose="error")


def add_spikes(truth, channel, times):
    """Add spike-and-wave discharges of 150 µV around one electrode."""
    xyz = np.array([ch["loc"][:3] for ch in truth.info["chs"]])
    distance = np.linalg.norm(xyz - xyz[truth.ch_names.index(channel)], axis=1)
    lag = truth.times[:, None] - times
    wave = np.exp(-0.5 * (lag / 0.015) ** 2) - 0.4 * np.exp(
        -0.5 * (lag / 0.06 - 2) ** 2
    )
    spikes = 150e-6 * np.outer(np.exp(-0.5 * (distance / 0.04) ** 2), wave.sum(axis=1))
    return plus(truth, spikes)


def plus(raw, data):
    out = raw.copy()
    out[:, :] = raw.get_data() + data
    return out


def hit_rate(found, true, tolerance, delay=0.0):
    """The share of true beats that have a found one within the tolerance."""
    return np.mean(np.abs(true[:, None] + delay - found).min(axis=1) <= tolerance)


def best_hit_rate(found, true):
    """The share of true beats found within 50 ms, at the best constant delay."""
    delays = np.arange(-0.1, 0.9, 0.01)
    return max(hit_rate(found, true, 0.05, d) for d in delays) if len(found) else 0.0


def constant_delay(found, true):
    """The usual time from a true beat to the next found one."""
    after = np.searchsorted(found, true).clip(max=len(found) - 1)
    return np.median(found[after] - true)


def brain_kept(seed=0):
    """Clean the visual recording with a pulse added; say what is left of the brain."""
    truth = read("visual/visual_raw.fif").pick("eeg")
    beats = real_beats(36, truth.duration)
    raw = mb.simulation.add_pulse(truth, beats, random_state=seed)
    cleaned = mb.BCGCleaner().fit_transform(raw)
    events = mne.events_from_annotations(truth, {"square": 1})[0]
    evoked, alpha = [], []
    for inst in (cleaned, truth):
        epochs = mne.Epochs(inst.copy().filter(1, 40), events, tmin=-0.2, tmax=0.6)
        evoked.append(epochs.average().data.ravel())
        alpha.append(inst.compute_psd(fmin=8, fmax=13).get_data().mean(axis=1))
    times, heights = np.arange(5.0, 230, 11.3), []
    for channel in truth.ch_names[2::9]:
        spiky = add_spikes(raw, channel, times)
        where = truth.ch_names.index(channel), truth.time_as_index(times, True)
        left = mb.BCGCleaner().fit_transform(spiky).get_data() - cleaned.get_data()
        heights.append(
            np.mean(left[where] / (spiky.get_data() - raw.get_data())[where])
        )
    return {
        "evoked correlation": np.corrcoef(*evoked)[0, 1],
        "evoked size": evoked[0].std() / evoked[1].std(),
        "alpha change, worst channel (dB)": np.abs(
            10 * np.log10(alpha[0] / alpha[1])
        ).max(),
        "spike height, worst site": min(heights),
    }
