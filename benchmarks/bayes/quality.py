"""BayesDenoiser's quality: python -m benchmarks.bayes.quality [PART ...].

The parts are noise, paper and visual; by default, all. Figures are in dB.
"""

import sys
import warnings

import numpy as np

import mne_bcgica as mb
from benchmarks.common import print_table
from mne_bcgica.simulation import add_responses
from tests.bayes import scenes

warnings.simplefilter("ignore")


def denoise(epochs, **settings):
    return mb.BayesDenoiser(**settings).fit_transform(epochs)


def noise():
    def row(name, epochs, seed):
        noisy, truth = add_responses(epochs, random_state=seed)
        step = mb.BayesDenoiser()
        out, true = step.fit_transform(noisy), truth.get_data()
        lower, upper = (bound.get_data() for bound in step.credible_interval(noisy))
        during = (truth.times > 0.05) & (truth.times < 0.4)
        covered = ((lower <= true) & (true <= upper))[..., during].mean()
        peers = [
            peer(noisy, truth) for peer in (scenes.best_band_pass, scenes.best_average)
        ]
        peers.append(scenes.best_xdawn(noisy, truth) if name.startswith("EEG") else "")
        null = scenes.level(denoise(epochs), truth)
        scores = scenes.size_correlation(out, truth), covered
        return [
            name,
            scenes.snr(out, truth),
            *peers,
            *scores,
            "zero" if null < -200 else null,
        ]

    cases = [
        (f"MEG, draw {i + 1}", scenes.meg_noise(first=300 * i), i) for i in range(3)
    ]
    cases.append(("MEG, 0.2 s baseline", scenes.meg_noise(tmin=-0.2, tmax=0.6), 3))
    cases += [(f"EEG, run {run}", scenes.eeg_noise(run), run) for run in (1, 3)]
    header = ["Noise", "BayesDenoiser", "Band-pass", "Average", "xDAWN"]
    header += ["Size correlation", "90% coverage", "Null control"]
    print_table(header, (row(*case) for case in cases))


def paper():
    def rows():
        noisy, truth = scenes.two_peak_dipole(10)
        published = {"space": "channels", "model": "stationary", "share": None}
        for name, settings in [("defaults", {}), ("as published", published)]:
            yield (
                "20 and 70 Hz dipole",
                name,
                scenes.snr(denoise(noisy, **settings), truth),
            )
        yield "", "FastICA", scenes.best_fastica(noisy, truth)
        noisy, truth = scenes.real_average()
        yield (
            "Real average in real noise",
            "defaults",
            scenes.snr(denoise(noisy), truth),
        )
        yield "", "band-pass", scenes.best_band_pass(noisy, truth)
        noisy, truth = scenes.nearby_interferer()
        for space in ("sss", "auto"):
            out = denoise(noisy, space=space)
            yield "Nearby interferer", f'`space="{space}"`', scenes.snr(out, truth)
        cleaned = scenes.tsss(noisy)
        yield "", "tSSS", scenes.snr(cleaned, truth)
        yield "", "tSSS and band-pass", scenes.best_band_pass(cleaned, truth)

    print_table(["Test", "Method", "SNR"], rows())
    noisy, truth = scenes.ringing_response()
    print_table(
        ["`share`", "`model`", "Error where the signal is zero", "Error at the peak"],
        (
            [
                share,
                model,
                *scenes.quiet_and_peak(denoise(noisy, model=model, share=share), truth),
            ]
            for share in (None, "condition")
            for model in ("stationary", "time_varying")
        ),
    )


def visual():
    def row(name, band):
        epochs = scenes.visual_trials(band)
        gains, errors = np.transpose(
            [scenes.ten_against_seventy(epochs, s) for s in range(8)]
        )
        return [name, gains.mean(), gains.min(), gains.max(), round(1 / errors.mean())]

    header = ["Trials", "Mean gain", "Least", "Most", "Worth, in plain trials"]
    print_table(
        header, (row(*case) for case in [("1-40 Hz", (1, 40)), ("Unfiltered", None)])
    )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (noise, paper, visual)}
    for name in sys.argv[1:] or parts:
        parts[name]()
