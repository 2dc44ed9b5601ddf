"""Scenes, peers and scores that the tests and benchmarks of continuous data share."""

from contextlib import contextmanager
from unittest.mock import patch

import mne
import numpy as np
from scipy import fft
from scipy.signal import lfilter, welch

import mne_bcgica as mb
from mne_bcgica.bayes.continuous.interference import Fields
from mne_bcgica.core.coils import bare_sensors

ORIGIN = (0.0, 0.0, 0.04)
CORRELATIONS = (0.8, 0.9, 0.98, 0.999)
LOW_PASSES = (15, 20, 25, 30, 40, 50, 70, 100, 200)


def neuromag(sfreq):
    """Give MNE's 306 sensors at some rate."""
    canonical = mne.channels.read_meg_canonical_info("neuromag")
    return at_rate(canonical, sfreq)


def at_rate(info, sfreq):
    """Give the bare MEG sensors of ``info``."""
    bare = bare_sensors(info, mne.pick_types(info, meg=True, ref_meg=False, exclude=()))
    with bare._unlock():
        bare.update(sfreq=float(sfreq), lowpass=sfreq / 2)
    return bare


def band_snr(out, truth, band=(1, 100), low_passes=(np.inf,)):
    """Give the median over channels of the SNR in a band, after the best low-pass."""
    true, found = (fft.dct(x.get_data()) for x in (truth, out))
    freqs = np.arange(truth.n_times) / truth.duration / 2
    inside = (band[0] <= freqs) & (freqs <= band[1])
    true, found, freqs = true[:, inside], found[:, inside], freqs[inside]
    errors = (  # a Butterworth filter of order 4, run both ways
        ((found / (1 + (freqs / cut) ** 8) - true) ** 2).sum(axis=1)
        for cut in low_passes
    )
    return max(10 * np.log10(np.median((true**2).sum(axis=1) / e)) for e in errors)


def tsss(raw, correlation, **kwargs):
    duration = min(10.0, raw.times[-1])
    return mne.preprocessing.maxwell_filter(
        raw, ORIGIN, st_duration=duration, st_correlation=correlation, **kwargs
    )


def best_tsss(raw, truth, correlations=CORRELATIONS, **kwargs):
    """Score maxwell_filter at its best st_correlation: alone, and with a low-pass."""
    outs = (tsss(raw, correlation, **kwargs) for correlation in correlations)
    scores = [
        [band_snr(o, truth), band_snr(o, truth, low_passes=LOW_PASSES)] for o in outs
    ]
    return np.max(scores, axis=0).tolist()


@contextmanager
def without_projection():
    """Switch off the removal of time courses shared with the residual."""
    with patch.object(
        Fields, "shared_in_time", lambda _, w, outer, *rest: (outer,) * 2
    ):
        yield


@contextmanager
def without_outer_moments():
    with patch.object(Fields, "outer_moments", lambda _, white, whiten: white[:, :0]):
        yield


def spike_heights(out, truth):
    """Give the spikes' mean field in ``out``, as a share of that in ``truth``."""
    peaks = truth.time_as_index(truth.annotations.onset, use_rounding=True)
    true, found = (x.get_data("grad")[:, peaks].mean(axis=1) for x in (truth, out))
    return float(true @ found / (true @ true))


def fall(before, after, low, high):
    """Give the dB by which each channel's power falls in a band."""
    powers = []
    for raw in (before, after):
        sfreq = raw.info["sfreq"]
        freqs, power = welch(raw.get_data(), sfreq, nperseg=round(10 * sfreq))
        powers.append(power[:, (low <= freqs) & (freqs <= high)].mean(axis=1))
    return 10 * np.log10(np.divide(*powers))


def add_dipole(raw, truth, place, size, start=0.0):
    """Add a source in the brain, ``size`` times as strong as the rest of it."""
    moment = np.cross(np.subtract(place, ORIGIN), [0.3, 1.0, 0.2])
    dipole = mne.Dipole([0.0], [place], [1.0], [moment / np.linalg.norm(moment)], [1.0])
    sphere = mne.make_sphere_model(ORIGIN, None)
    field = mne.make_forward_dipole(dipole, sphere, raw.info)[0]["sol"]["data"]
    white = np.random.default_rng(0).standard_normal(raw.n_times)
    added = field * lfilter([1], [1, -0.85], white) * (raw.times >= start)
    mags = mne.pick_types(raw.info, meg="mag")
    added *= size * truth.get_data(mags).std() / added[mags].std()
    for each in (raw, truth):
        each[:] = each.get_data() + added


def spikes_in_few_sensors(seed=0):
    """Four rare spikes in the three gradiometers that see them best, in loud noise."""
    raw, truth = mb.simulation.simulate_meg(
        30.0,
        neuromag(250.0),
        n_sources=50,
        n_spikes=4,
        room=0,
        sensor_noise=4,
        random_state=seed,
    )
    peaks = truth.time_as_index(truth.annotations.onset, use_rounding=True)
    best = np.argsort(-np.abs(truth.get_data()[:, peaks].mean(axis=1)))[:3]
    return raw.pick(best), truth.pick(best)


def sss_of_empty_room(raw):
    return mne.preprocessing.maxwell_filter(raw, (0, 0.013, -0.006), coord_frame="meg")


def level(raw, kind):
    """Give the median channel's standard deviation."""
    return float(np.median(raw.get_data(kind).std(axis=1)))
