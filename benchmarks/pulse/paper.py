"""The experiment of Nakamura et al.: one minute on nine channels, three components.

The EEG is real and the pulse is modelled. As in the paper, I1 compares with another
recording of the same person, and scores are taken against linked mastoids. HP3W is
fitted on the minute before. Each figure is the mean of five recordings.
"""

from collections import defaultdict

import numpy as np

import mne_bcgica as mb
from benchmarks.common import print_table
from mne_bcgica.metrics import inps, snr, spectral_distance
from mne_bcgica.pulse.model.separation import ALGORITHMS
from tests.pulse.scenes import NINE, real_beats, real_eeg

POSTS = {"NP": "remove", "HP3": "highpass", "HP4": "highpass_notch"}
BANDS = ((0.5, 4), (4, 8), (8, 12), (12, 24))  # Hz
BY_BAND = ("none", "average subtraction", "BCGCleaner()", "the truth")


def nine_channels(run):
    return real_eeg(run).set_eeg_reference(["Cz"]).pick(NINE)


def to_mastoids(raw):
    return raw.copy().set_eeg_reference(["T9", "T10"]).drop_channels(["T9", "T10"])


def outputs(earlier, raw):
    yield "none", "", raw
    for algorithm in ALGORITHMS:
        for name, post in POSTS.items():
            yield algorithm, name, mb.BCGICA(algorithm, post, 3).fit_transform(raw)
        yield (
            algorithm,
            "HP3W",
            mb.BCGICA(algorithm, n_bcg=3).fit(earlier).transform(raw),
        )
    for algorithm, count in (("sobi", 75), ("complexity_pursuit", 25)):
        for rate in (500, 1000):
            step = mb.BCGICA(algorithm, n_bcg=3, max_lag=count / rate)
            yield algorithm, f"HP3, lags to {count / rate} s", step.fit_transform(raw)
    yield "average subtraction", "", mb.AverageSubtraction().fit_transform(raw)
    yield "BCGICA()", "", mb.BCGICA().fit_transform(raw)
    yield "BCGCleaner()", "", mb.BCGCleaner().fit_transform(raw)


def main():
    outside, scores = to_mastoids(nine_channels(3).crop(60, 120)), defaultdict(list)
    for run, subject in zip((4, 7, 8, 11, 12), (32, 35, 36, 32, 36), strict=True):
        truth, beats = nine_channels(run), real_beats(subject, 124)
        both = mb.simulation.add_pulse(truth, beats, random_state=run)
        earlier, raw = both.copy().crop(0, 60), both.crop(60, 120)
        before, truth = to_mastoids(raw), to_mastoids(truth.crop(60, 120))
        rate = 1 / np.median(np.diff(beats))
        for *method, out in [*outputs(earlier, raw), ("the truth", "", None)]:
            after = truth if out is None else to_mastoids(out)
            indices = spectral_distance(after, outside), inps(before, after, rate)
            by_band = (spectral_distance(after, outside, *band) for band in BANDS)
            scores[tuple(method)].append((*indices, snr(after, truth), *by_band))
    rows, band_rows = [], []
    for method, values in scores.items():
        distance, fall, ratio, *by_band = np.mean(values, axis=0)
        rows.append((*method, f"{distance:.3f}", f"{fall:.1f}", f"{ratio:.1f}"))
        if method[0] in BY_BAND or method[1] == "HP3":
            band_rows.append((*method, *(f"{value:.3f}" for value in by_band)))
    print_table(["method", "post", "I1", "INPS (dB)", "SNR (dB)"], rows)
    print_table(["method", "post", *(f"{a}-{b} Hz" for a, b in BANDS)], band_rows)


if __name__ == "__main__":
    main()
