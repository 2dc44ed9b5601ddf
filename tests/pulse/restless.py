"""Movement and vibration: scenes and measures for the tests and benchmarks."""

import functools

import mne
import numpy as np
from scipy import signal

import mne_bcgica as mb
from tests.pulse.scenes import plus, real_eeg
from tests.recordings import motor_eeg, read

REAL = "scanner/eeg-during-epi_raw.fif"
UNSCANNED, SCAN_START, MOVEMENT = 5.8, 6.05, (27.6, 30.2)  # seconds of that recording


@functools.cache
def _without_gradients():
    return mb.GradientCleaner(verbose="error").stream(read(REAL), 250.0)


def real_scan():
    """The real recording as the pulse step of ``clean`` gets it."""
    return _without_gradients().copy()


def restless(kind):
    names = (f"scenes/restless-{name}_raw.fif.gz" for name in (kind, "truth"))
    return tuple(map(read, names))


def cleaned(raw, **settings):
    step = mb.BCGCleaner(verbose="error", **settings)
    return step.fit_transform(raw), step


def in_band(data, sfreq, low, high):
    sos = signal.butter(4, (low, high), "bandpass", fs=sfreq, output="sos")
    return signal.sosfiltfilt(sos, data)


def still_scanning(raw):
    """Flag the scan's samples, but for the movement."""
    times = raw.times
    return (times > SCAN_START) & ((times < MOVEMENT[0]) | (times > MOVEMENT[1]))


def gamma_rise(raw):
    """30 to 100 Hz in the scan over the seconds before it: dB, the median channel."""
    data = in_band(raw.get_data(), raw.info["sfreq"], 30, 100)
    powers = [
        data[:, t].var(axis=1) for t in (still_scanning(raw), raw.times < UNSCANNED)
    ]
    return np.median(10 * np.log10(powers[0] / powers[1]))


def movement_size(raw):
    """The movement's largest second over the usual one, at 1 to 40 Hz."""
    length = round(raw.info["sfreq"])
    data = in_band(raw.get_data(), length, 1, 40)
    sizes = np.median(data[:, : 52 * length].reshape(len(data), 52, -1).std(axis=2), 0)
    return sizes[27:31].max() / np.median(sizes)


def marked(raw):
    """Flag the samples in ``BAD_motion`` annotations."""
    flags = np.zeros(raw.n_times, bool)
    for note in raw.annotations[raw.annotations.description == "BAD_motion"]:
        start = note["onset"] - raw.first_time
        flags |= (raw.times >= start) & (raw.times <= start + note["duration"])
    return flags


def dipole_maps(info, count, seed=0):
    """Maps of cortical dipoles in MNE's four-shell head, against Cz or the average."""
    sphere, rng = (
        mne.make_sphere_model("auto", "auto", info),
        np.random.default_rng(seed),
    )
    places, moments = rng.normal(size=(2, count, 3))
    places[:, 2] = np.abs(places[:, 2])
    places, moments = (
        x / np.linalg.norm(x, axis=1)[:, None] for x in (places, moments)
    )
    places = sphere["r0"] + places * sphere.radius * rng.uniform(0.55, 0.8, (count, 1))
    ones = np.ones(count)
    dipoles = mne.Dipole(np.arange(count, dtype=float), places, ones, moments, ones)
    maps = mne.make_forward_dipole(dipoles, sphere, info)[0]["sol"]["data"].T
    maps[::2] -= maps[::2, [info.ch_names.index("Cz")]]
    maps[1::2] -= maps[1::2].mean(axis=1, keepdims=True)
    return maps / np.sqrt(np.mean(maps**2, axis=1, keepdims=True))


def gamma_sources(raw, count, width, seed=0):
    """Give sources of 0.7 µV RMS over the channels, in a band within 35 to 80 Hz."""
    rng = np.random.default_rng(seed)
    lows = np.linspace(35, 80 - width, count)
    for pattern, low in zip(dipole_maps(raw.info, count, seed), lows, strict=True):
        wave = in_band(
            rng.normal(size=raw.n_times), raw.info["sfreq"], low, low + width
        )
        yield np.outer(pattern, 0.7e-6 * wave / wave.std())


def other_eeg(raw, run=3):
    """Real EEG from outside a scanner, on the channels of ``raw``, at about 9 µV."""
    eeg = motor_eeg(run).resample(raw.info["sfreq"]).filter(1, 40)
    places = [np.array([c["loc"][:3] for c in x.info["chs"]]) for x in (raw, eeg)]
    nearest = np.linalg.norm(places[0][:, None] - places[1], axis=-1).argmin(axis=1)
    data = (eeg.get_data()[nearest] - eeg.get_data("FCz"))[:, : raw.n_times]
    return data * 9e-6 / np.median(data.std(axis=1))


def share_kept(added, change, samples=slice(None)):
    """The size of what was added, within what it changed in the output."""
    return np.sum((added * change)[:, samples]) / np.sum(added[:, samples] ** 2)


def transients(raw, kind, channel, times):
    """Blinks or spikes of 300 µV around an electrode."""
    xyz = np.array([ch["loc"][:3] for ch in raw.info["chs"]])
    distance = np.linalg.norm(xyz - xyz[raw.ch_names.index(channel)], axis=1)
    lag = raw.times[:, None] - times
    if kind == "blink":
        pattern, wave = np.exp(-distance / 0.06), np.exp(-0.5 * (lag / 0.08) ** 2)
    else:
        pattern = np.exp(-0.5 * (distance / 0.04) ** 2)
        wave = np.exp(-0.5 * (lag / 0.012) ** 2) - 0.4 * np.exp(
            -0.5 * (lag / 0.06 - 3) ** 2
        )
    return 300e-6 * np.outer(pattern, wave.sum(axis=1))


def height_kept(raw, before, kind, channel, **settings):
    """Give the height that added transients keep, and the result with them."""
    times = np.arange(3.3, raw.duration - 2, 7.7)
    times = times[~marked(before)[raw.time_as_index(times)]]
    added = transients(raw, kind, channel, times)
    after = cleaned(plus(raw, added), **settings)[0]
    where = raw.ch_names.index(channel), raw.time_as_index(times, True)
    return np.mean((after.get_data() - before.get_data())[where] / added[where]), after


def modelled(seed=0, step=2, **pulse):
    """Real EEG that nothing was tuned on, with ``add_pulse``; and its truth."""
    truth = real_eeg((3, 8, 12)[seed % 3], step)
    return mb.simulation.add_pulse(truth, random_state=seed, **pulse), truth
