"""BayesDenoiser on real responses: python -m benchmarks.bayes.real [PART ...].

The parts are shuffles, speller, latency and ten; by default, all.
"""

import sys
import warnings
from functools import partial

import numpy as np
from scipy import stats

import mne_bcgica as mb
from benchmarks.common import print_table
from tests.bayes import peers, scenes

warnings.simplefilter("ignore")
PUBLISHED = partial(mb.BayesDenoiser.published, n_particles=32)
STEPS = {"BayesDenoiser": mb.BayesDenoiser, "`published()`": PUBLISHED}


def shuffles():
    """Give the visual trials two codes at random, and look for a difference."""
    epochs = scenes.visual_trials()
    published = PUBLISHED().fit_transform(epochs)  # it reads no code

    def row(name, denoise, count=100):
        cells = [name, count]
        for share in (0.5, 0.15):
            drawn = (scenes.random_flags(len(epochs), share, s) for s in range(count))
            auc, p = np.transpose(
                [
                    peers.usual_statistics(denoise(scenes.with_codes(epochs, f)), f)
                    for f in drawn
                ]
            )
            cells += [f"{auc.mean():.3f}", f"{np.mean(p < 0.05):.0%}"]
        return cells

    cases = [
        ("BayesDenoiser", mb.BayesDenoiser().fit_transform),
        ("`published()`", lambda _: published),
        ("Plain trials", lambda coded: coded),
        ('`share="condition"`', mb.BayesDenoiser(share="condition").fit_transform, 3),
    ]
    header = ["", "Shuffles", "AUC", "p < 0.05", "AUC, rare", "p < 0.05, rare"]
    print_table(header, (row(*case) for case in cases))


def speller():
    """Fit on the first half of each recording, and find the targets in the second."""

    def halves(band=None):
        recordings = (scenes.speller(number, band) for number in (1, 2))
        return [(epochs[:600], epochs[600:]) for epochs in recordings]

    def scores(denoise):
        both = [peers.speller_scores(a, b, denoise(a, b)) for a, b in halves()]
        return [f"{auc:.3f}" for auc, _ in both] + [f"{kept:.0%}" for _, kept in both]

    def rows():
        for name, step in STEPS.items():
            yield name, *scores(lambda a, b, step=step: step().fit(a).transform(b))
        yield "Plain trials", *scores(lambda _, second: second)
        decoders = {
            "Shrinkage LDA": peers.best_lda,
            "xDAWN and tangent space": peers.best_tangent_space,
        }
        for name, decoder in decoders.items():
            aucs = [
                [decoder(*x) for x in halves(band)] for band in ((0.5, 20), (1, 12))
            ]
            yield name, *(f"{auc:.3f}" for auc in np.max(aucs, axis=0)), "", ""

    print_table(["", "AUC, 1", "AUC, 2", "Kept, 1", "Kept, 2"], rows())


def latency():
    """Correlate each trial's latency with its reaction time."""
    times = scenes.reaction_times()
    known = np.isfinite(times)

    def measured(epochs):
        found = mb.BayesDenoiser().fit(epochs).measure(epochs)["latency"]
        return stats.spearmanr(found[known], times[known])[0]

    def low_passed(epochs):
        return peers.peak_latency_correlation(epochs, times)

    methods = {
        "`measure`": measured,
        "Peak after the best low-pass": low_passed,
        "The same after `published()`": lambda epochs: low_passed(
            PUBLISHED().fit_transform(epochs)
        ),
    }
    trials = scenes.visual_trials(), scenes.visual_trials((1, 40))
    print_table(
        ["Latency", "Unfiltered", "1-40 Hz"],
        ([name, *map(method, trials)] for name, method in methods.items()),
    )


def ten():
    """Score the average of ten denoised trials against that of the other seventy."""
    trials, seeds = (scenes.visual_trials((1, 40)), scenes.visual_trials()), range(8)

    def ours(epochs):
        def denoise(some):
            return mb.BayesDenoiser().fit_transform(some).get_data()

        return [scenes.ten_against_seventy(epochs, seed, denoise) for seed in seeds]

    def published(epochs):
        """Run it once for all splits, since it shares no response between trials."""
        out = PUBLISHED().fit_transform(epochs).get_data()

        def denoise(some):
            return out[np.isin(epochs.selection, some.selection)]

        return [scenes.ten_against_seventy(epochs, seed, denoise) for seed in seeds]

    def cell(scores):
        gains, errors = np.transpose(scores)
        spread = f"{gains.min():.1f} to {gains.max():.1f}"
        return f"{gains.mean():.1f} ({spread}), {1 / errors.mean():.0f} trials"

    methods = {
        "BayesDenoiser": ours,
        "`published()`": published,
        "Low-pass": partial(peers.best_low_pass_of_ten, seeds=seeds),
    }
    print_table(
        ["Gain in dB, and worth", "1-40 Hz", "Unfiltered"],
        ([name, *(cell(run(x)) for x in trials)] for name, run in methods.items()),
    )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (shuffles, speller, latency, ten)}
    for name in sys.argv[1:] or parts:
        parts[name]()
