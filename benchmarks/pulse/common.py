"""MNE's ways to remove the pulse artifact, as a skilled user would set them up."""

import warnings

import mne
import numpy as np

from mne_bcgica.metrics import snr
from tests.pulse.restless import in_band

OBS_DELAYS = (0, 0.21, 0.35)  # s after R; its window is centred on the times it gets
ICA_METHODS = {
    "infomax": {"method": "picard", "fit_params": {"ortho": False, "extended": False}},
    "extended": {"method": "picard", "fit_params": {"ortho": False, "extended": True}},
    "fastica": {"method": "fastica"},
}


def obs(raw, beats, n_components):
    inside = beats[(beats > 0) & (beats < raw.times[-1])]
    return mne.preprocessing.apply_pca_obs(
        raw, raw.ch_names, qrs_times=inside, n_components=n_components
    )


def best_obs(raw, truth, beats):
    """Give OBS's SNR at its best delay and number of components."""

    def score(delay, count):
        return snr(obs(raw, beats + delay, count), truth)

    first, delay = max((score(delay, 1), delay) for delay in OBS_DELAYS)
    return max(first, *(score(delay, count) for count in (2, 3, 4)))


def fit_ica(raw, name):
    """Fit MNE's ICA above 1 Hz, as its documentation advises."""
    ica = mne.preprocessing.ICA(max_iter=200, random_state=0, **ICA_METHODS[name])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*did not converge.*")
        return ica.fit(raw.copy().filter(1, None), decim=int(raw.info["sfreq"] // 125))


def right_components(ica, raw, truth):
    """Exclude or restore one component at a time, while that raises the SNR."""
    brain, data, sources = (
        in_band(inst.get_data(), raw.info["sfreq"], 1, 40)
        for inst in (truth, raw, ica.get_sources(raw))
    )
    mixing, count = ica.pre_whitener_ * ica.get_components(), len(sources)
    joint, power = np.cov(np.r_[data - brain, sources]), brain.var(axis=1)

    def score(excluded):
        error = np.c_[np.eye(len(data)), -mixing * excluded]
        decibels = 10 * np.log10(power / ((error @ joint) * error).sum(axis=1))
        return np.median(decibels), decibels.mean()

    excluded = np.zeros(count, bool)
    for measure in (1, 0):  # the mean first, since the median has plateaus
        while True:
            tries = [excluded, *(excluded ^ np.eye(count, dtype=bool))]
            if not (best := np.argmax([score(each)[measure] for each in tries])):
                break
            excluded = tries[best]
    return list(np.flatnonzero(excluded))


def best_mne_ica(raw, truth):
    """Give the SNR of MNE's best ICA, with components chosen against the truth."""
    icas = (fit_ica(raw, name) for name in ICA_METHODS)
    return max(
        snr(ica.apply(raw.copy(), exclude=right_components(ica, raw, truth)), truth)
        for ica in icas
    )
