"""Things that repeat like a pulse artifact and are none, to add to real EEG."""

import functools

import mne
import numpy as np
from scipy import signal

from tests.pulse.scenes import plus
from tests.recordings import data_path, motor_eeg, read


@functools.cache
def _blinking():
    """The real recording of steady blinks, with standard names and positions."""
    raw = read("blinks/frequent-blinks.edf")
    mne.datasets.eegbci.standardize(raw)
    return raw.set_montage("colin27_1005", verbose="error")


def blinking():
    return _blinking().copy()


def background(seconds=100):
    """Real EEG with standard names that, unlike the motor runs, has no QRS spike."""
    return read("visual/visual_raw.fif").pick("eeg").crop(0, seconds)


def real_recordings():
    """Give the name and the data of every real recording from outside a scanner."""
    for run in (1, 3, 4, 7, 8, 11, 12):
        yield f"motor {run}", motor_eeg(run)
    for name in (
        "blinks/frequent-blinks.edf",
        "visual/visual_raw.fif",
        "p300/speller-1_raw.fif",
        "p300/speller-2_raw.fif",
        "muscle/jaw-clenches_raw.fif",
        "sleep/dead-ecg.bdf",
        "cases/flicker_raw.fif",
        "vendor/neuroelectrics.nedf",
        "vendor/nihon-kohden.edf",
        "cases/paused.edf",
        "cases/zero-filled-pause_raw.fif",
    ):
        yield name, read(name)
    for name in ("pulse", "restless", "scan"):
        yield f"the truth of {name}", read(f"scenes/{name}-truth_raw.fif.gz")
    path, kind = data_path("vendor/neuroscan.cnt"), {"data_format": "int16"}
    yield "vendor/neuroscan.cnt", mne.io.read_raw_cnt(path, **kind, verbose="error")


def unnamed(raw):
    """A copy that tells nothing of where its electrodes are."""
    info = mne.create_info(len(raw.ch_names), raw.info["sfreq"], "eeg")
    return mne.io.RawArray(raw.get_data(), info, verbose="error")


def onsets(raw, rng, interval, jitter, bout=None):
    """Times with log-normal intervals, in bouts and rests of ``bout`` seconds."""
    count = int(2 * raw.duration / interval)
    times = np.cumsum(interval * np.exp(rng.normal(0, jitter, count)))
    times = times[times < raw.duration - 1]
    return times if bout is None else times[times % sum(bout) < bout[0]]


def _map(raw, width, *names):
    """A smooth field around some electrodes."""
    sites = mne.channels.make_standard_montage("colin27_1005").get_positions()["ch_pos"]
    xyz = np.array([sites[name] for name in raw.ch_names])
    distances = [np.linalg.norm(xyz - sites[name], axis=1) for name in names]
    field = (1 / (1 + (np.array(distances) / width) ** 2) ** 1.5).sum(axis=0)
    return field / field.max()


def _train(raw, rng, times, *lobes, spread=0.15):
    """Gaussian lobes of (µV, delay, width) at each time, in volts."""
    out = np.zeros(raw.n_times)
    for time in times:
        span = slice(*np.searchsorted(raw.times, [time - 1, time + 1.5]))
        lag, size = raw.times[span] - time, rng.lognormal(0, spread)
        for height, delay, width in lobes:
            out[span] += size * height * np.exp(-0.5 * ((lag - delay) / width) ** 2)
    return 1e-6 * out


def blinks(raw, rng, interval=1.0, jitter=0.1):
    times = onsets(raw, rng, interval, jitter)
    wave = _train(raw, rng, times, (250, 0, 0.045), (110, 0.09, 0.08))
    return np.outer(_map(raw, 0.07, "Fp1", "Fp2"), wave)


def real_blinks(raw, rng, interval=1.0, jitter=0.05):
    """The mean blink of the real recording, at another pace."""
    source = blinking().filter(0.5, None, verbose="error")
    source.resample(raw.info["sfreq"], verbose="error")
    half = round(0.5 * raw.info["sfreq"])
    peaks = signal.find_peaks(source.get_data("Fpz")[0], 2e-4, distance=half)[0][1:-1]
    mean = source.get_data(raw.ch_names)[:, peaks[:, None] + np.arange(-half, half)]
    mean = mean.mean(axis=1) * signal.windows.tukey(2 * half)
    impulses = np.zeros((1, raw.n_times))
    at = raw.time_as_index(onsets(raw, rng, interval, jitter))
    impulses[0, at] = rng.lognormal(0, 0.15, len(at))
    return signal.fftconvolve(impulses, mean)[:, half:][:, : raw.n_times]


def chewing(raw, rng, interval=0.7, bout=None):
    """The tongue's and the jaw's slow waves, with bursts of the temporal muscles."""
    times = onsets(raw, rng, interval, 0.07, bout)
    jaw = _train(raw, rng, times, (150, 0, 0.06), (-110, 0.18, 0.08))
    tongue = _train(raw, rng, times, (80, 0.1, 0.09))
    bursts = _train(raw, rng, times, (120, 0.05, 0.07))
    muscle = np.diff(rng.normal(size=(len(raw.ch_names), raw.n_times + 1))) * bursts
    temples = _map(raw, 0.07, "T7", "T8")[:, None]
    return temples * (jaw + muscle) + np.outer(_map(raw, 0.1, "Fpz"), tongue)


def tremor(raw, rng, rate=5.0):
    """The head shakes, and rocks the electrodes that it rests on."""
    slow = signal.butter(2, 0.3, fs=raw.info["sfreq"])
    wander = signal.filtfilt(*slow, rng.normal(size=(2, raw.n_times)), method="gust")
    wander /= wander.std(axis=1, keepdims=True)
    phase = 2 * np.pi * np.cumsum(rate * (1 + 0.04 * wander[0])) / raw.info["sfreq"]
    wave = 1e-4 * np.exp(0.3 * wander[1]) * (np.sin(phase) + 0.3 * np.sin(2 * phase))
    return np.outer(_map(raw, 0.08, "O1") - 0.6 * _map(raw, 0.08, "P8"), wave)


def spike_waves(raw, rng, interval=0.33, jitter=0.04, bout=None, sites=("F3", "F4")):
    """The spike and its wave have somewhat different fields."""
    times = onsets(raw, rng, interval, jitter, bout)
    spike = _train(raw, rng, times, (-220, 0, 0.014), (90, 0.04, 0.02))
    wave = _train(raw, rng, times, (-200, 0.16, 0.055))
    return np.outer(_map(raw, 0.08, *sites), spike) + np.outer(
        _map(raw, 0.12, *sites), wave
    )


def evoked(raw, rng, interval=1.0, jitter=0.0):
    """A very large response of three sources, one after the other."""
    times = onsets(raw, rng, interval, jitter)
    sources = [
        (("O1", "O2"), [(50, 0.1, 0.018), (-70, 0.17, 0.025)]),
        (("FCz",), [(-40, 0.12, 0.025), (50, 0.22, 0.035)]),
        (("Pz",), [(70, 0.38, 0.08)]),
    ]
    return sum(
        np.outer(_map(raw, 0.08, *sites), _train(raw, rng, times, *lobes, spread=0.3))
        for sites, lobes in sources
    )


def slow_waves(raw, rng, interval=1.1, jitter=0.2):
    """The waves of deep sleep, which travel from front to back."""
    times = onsets(raw, rng, interval, jitter)
    lobes = (-200, 0, 0.1), (120, 0.35, 0.16)
    return sum(
        np.outer(
            _map(raw, 0.1, site), _train(raw, rng, times + lag, *lobes, spread=0.3)
        )
        for site, lag in (("Fz", 0), ("CPz", 0.06))
    )


IMPOSTORS = {
    "blinks, 40 a minute": (blinks, {"interval": 1.5, "jitter": 0.25}),
    "blinks, 60 a minute": (blinks, {}),
    "blinks to a metronome": (blinks, {"interval": 0.6, "jitter": 0.03}),
    "real blinks at a heart's pace": (real_blinks, {}),
    "chewing": (chewing, {}),
    "chewing in bouts": (chewing, {"bout": (12, 5)}),
    "tremor at 5 Hz": (tremor, {}),
    "tremor at 2.5 Hz": (tremor, {"rate": 2.5}),
    "spike-and-wave at 3 Hz": (spike_waves, {}),
    "spike-and-wave in bouts": (spike_waves, {"interval": 0.4, "bout": (8, 6)}),
    "periodic discharges": (spike_waves, {"interval": 1.0, "jitter": 0.12}),
    "periodic discharges, one side": (
        spike_waves,
        {"interval": 0.9, "jitter": 0.12, "sites": ("T7",)},
    ),
    "evoked response each second": (evoked, {}),
    "evoked response, jittered": (evoked, {"interval": 1.2, "jitter": 0.12}),
    "slow waves": (slow_waves, {}),
}


def with_impostor(raw, name, seed=0):
    """A copy of a recording with standard names, plus one of ``IMPOSTORS``."""
    make, settings = IMPOSTORS[name]
    return plus(raw, make(raw, np.random.default_rng(seed), **settings))
