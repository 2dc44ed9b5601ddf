"""What a skilled user would do with single trials instead of BayesDenoiser."""

import itertools

import numpy as np
from scipy import fft, linalg, stats
from scipy.signal import butter, sosfiltfilt
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.bayes.scenes import band_passes, difference, snr, ten_against_seventy


def low_pass(data, cutoff, sfreq):
    sos = butter(4, cutoff, fs=sfreq, output="sos")
    return sosfiltfilt(sos, data, padtype="even", padlen=data.shape[-1] - 1)


def binned(epochs, seconds=0.04):
    """Give each trial's means over short windows after the stimulus, in a row."""
    data = epochs.get_data(tmin=0)
    width = round(seconds * epochs.info["sfreq"])
    data = data[..., : data.shape[-1] // width * width]
    return data.reshape(len(data), -1, width).mean(axis=-1) / data.std().clip(1e-30)


def shrinkage_lda():
    return LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")


def usual_statistics(epochs, flags):
    """Give a decoder's cross-validated AUC, and the p of a t-test on the P300 at Pz."""
    decoder = make_pipeline(StandardScaler(), LogisticRegression(solver="liblinear"))
    auc = cross_val_score(decoder, binned(epochs, 0.08), flags, scoring="roc_auc")
    sizes = epochs.get_data("Pz", tmin=0.3, tmax=0.5).mean(axis=(1, 2))
    return auc.mean(), stats.ttest_ind(sizes[flags], sizes[~flags]).pvalue


def speller_scores(first, second, denoised):
    """Score the second half's ``denoised`` flashes by the first half's difference.

    Give the AUC of their projection on it, and how much their own difference keeps
    of the part that repeats between the halves.
    """
    targets = [half.events[:, 2] == 2 for half in (first, second)]
    wave = difference(first.get_data(tmin=0), targets[0])
    ours, plain = (np.tensordot(x.get_data(tmin=0), wave) for x in (denoised, second))
    kept = difference(ours, targets[1]) / difference(plain, targets[1])
    return roc_auc_score(targets[1], ours), kept


def best_lda(first, second):
    """Give shrinkage LDA's AUC on the second half, with the best width of bins."""
    scores = []
    for seconds in (0.02, 0.04, 0.08):
        lda = shrinkage_lda().fit(binned(first, seconds), first.events[:, 2])
        found = lda.decision_function(binned(second, seconds))
        scores.append(roc_auc_score(second.events[:, 2], found))
    return max(scores)


def best_tangent_space(first, second):
    """Give the AUC of xDAWN covariances in tangent space, with the best filters."""
    from pyriemann.estimation import XdawnCovariances
    from pyriemann.tangentspace import TangentSpace

    train, test = (1e6 * x.get_data(tmin=0)[..., ::4] for x in (first, second))
    scores = []
    for count in (2, 3, 4):
        covariances = XdawnCovariances(count, estimator="lwf")
        decoder = make_pipeline(covariances, TangentSpace(), LogisticRegression())
        found = decoder.fit(train, first.events[:, 2]).decision_function(test)
        scores.append(roc_auc_score(second.events[:, 2], found))
    return max(scores)


def best_low_pass_of_ten(epochs, seeds):
    """Give ``ten_against_seventy`` in each split, at the cut-off with the best mean."""

    def scores(cutoff):
        def denoise(ten):
            return low_pass(ten.get_data(), cutoff, ten.info["sfreq"])

        return np.array([ten_against_seventy(epochs, s, denoise) for s in seeds])

    return max(map(scores, (4, 5, 6, 7, 8, 10, 15)), key=lambda s: s[:, 0].mean())


def _delayed(rows, lags):
    """Delay each row by a number of samples, which need not be whole."""
    n = rows.shape[-1]
    phases = np.exp(-2j * np.pi * np.multiply.outer(lags, fft.rfftfreq(2 * n)))
    return fft.irfft(fft.rfft(rows, 2 * n) * phases)[..., :n]


def woody(course, lags):
    """Give each trial's delay and size, against the aligned average."""
    template = course.mean(axis=0)
    for _ in range(4):
        copies = _delayed(template, lags)
        matches = course @ copies.T
        delays = lags[matches.argmax(axis=1)]
        sizes = matches.max(axis=1) / np.sum(template**2)
        delays = delays - delays.mean()
        template = _delayed(course, -delays).mean(axis=0)
    return delays, sizes


def best_woody(epochs, truth):
    """Score spatial filters, Woody's alignment and an amplitude fit.

    The filters are xDAWN's. The band that they and the alignment see, the smoothing of
    the waveform and the number of components are those that suit the truth best.
    """
    times, sfreq = epochs.times, epochs.info["sfreq"]
    scales = epochs.get_data().std(axis=2).mean(axis=0)[:, None]
    wide = epochs.get_data() / scales
    wide -= wide[..., times <= 0].mean(axis=-1, keepdims=True)
    lags, scores = np.arange(-0.06, 0.0601, 0.002) * sfreq, []
    for data in band_passes(epochs, (0.5, 2), (12, 20)):
        data = data / scales
        mean = data.mean(axis=0)[:, times > 0]
        total = np.tensordot(data, data, ((0, 2), (0, 2)))
        filters = linalg.eigh(mean @ mean.T, total)[1][:, :-3:-1].T
        found = []
        for weights in filters:
            delays, sizes = woody(weights @ data, lags)
            wave = sizes @ _delayed(weights @ wide, -delays) / (sizes @ sizes)
            waves = [low_pass(wave, cutoff, sfreq) for cutoff in (12, 20)]
            waves.append(sizes @ _delayed(weights @ data, -delays) / (sizes @ sizes))
            found.append(
                [sizes[:, None] * _delayed(w * (times > 0), delays) for w in waves]
            )
        patterns = total @ filters.T * scales
        for count, kind in itertools.product((1, 2), range(3)):
            courses = np.stack([each[kind] for each in found[:count]], axis=1)
            scores.append(snr(patterns[:, :count] @ courses, truth))
    return max(scores)


def peak_latency_correlation(epochs, reaction_times):
    """Give the best Spearman correlation of a low-passed peak's time, at any cut-off.

    The peak is the P300's, between 0.25 and 0.65 s in the channel where it is largest.
    """
    window, known = (epochs.times > 0.25) & (epochs.times < 0.65), reaction_times > 0
    data = epochs.get_data()
    data = data[:, data.mean(axis=0)[:, window].max(axis=1).argmax()]
    peaks = (
        low_pass(data, cutoff, epochs.info["sfreq"])[:, window].argmax(axis=1)
        for cutoff in (2, 3, 4, 5, 6, 8, 10, 15, 20)
    )
    return max(stats.spearmanr(p[known], reaction_times[known])[0] for p in peaks)
