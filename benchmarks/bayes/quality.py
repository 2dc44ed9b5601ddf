"""BayesDenoiser against known truths: python -m benchmarks.bayes.quality [PART ...].

The parts are noise, sources and paper; by default, all. Figures are in dB.
"""

import sys
import warnings

import mne_bcgica as mb
from benchmarks.common import print_table
from mne_bcgica.simulation import add_responses
from tests.bayes import peers, scenes

warnings.simplefilter("ignore")


def denoise(epochs, **settings):
    return mb.BayesDenoiser(**settings).fit_transform(epochs)


def as_published(epochs, **settings):
    return mb.BayesDenoiser.published(n_particles=32, **settings).fit_transform(epochs)


def published_snr(noisy, truth):
    """Score ten trials: this step shares no response between them, and is slow."""
    return scenes.snr(as_published(noisy[:10]), truth[:10])


def compare(cases):
    """Print a column for each (name, noise, noisy, truth), and a row a method."""

    def column(name, noise, noisy, truth):
        step = mb.BayesDenoiser()
        out, null = step.fit_transform(noisy), scenes.level(denoise(noise), truth)
        return {
            "BayesDenoiser": scenes.snr(out, truth),
            "`published()`": published_snr(noisy, truth),
            "Spatial filter and Woody": peers.best_woody(noisy, truth),
            "xDAWN": scenes.best_xdawn(noisy, truth) if "EEG" in name else "",
            "The average": scenes.best_average(noisy, truth),
            "Band-pass": scenes.best_band_pass(noisy, truth),
            "Size correlation": scenes.size_correlation(out, truth),
            "90% coverage": scenes.coverage(step, noisy, truth),
            "Null control": "zero" if null < -200 else null,
        }

    columns = [column(*case) for case in cases]
    print_table(
        ["", *(case[0] for case in cases)],
        ([row, *(each[row] for each in columns)] for row in columns[0]),
    )


def noise():
    cases = [(f"MEG {i + 1}", scenes.meg_noise(first=300 * i), i) for i in range(3)]
    cases.append(("MEG, short", scenes.meg_noise(tmin=-0.2, tmax=0.6), 3))
    cases += [(f"EEG, run {run}", scenes.eeg_noise(run), run) for run in (1, 3)]
    compare([(name, x, *add_responses(x, random_state=i)) for name, x, i in cases])


def sources():
    noises = {"MEG": scenes.meg_noise(), "EEG": scenes.eeg_noise()}
    kinds = {"Two": scenes.two_sources, "Rare": scenes.rare_source}
    compare(
        [
            (f"{kind}, {name}", epochs, *scene(epochs))
            for kind, scene in kinds.items()
            for name, epochs in noises.items()
        ]
    )


def paper():
    def rows():
        noisy, truth = scenes.two_peak_dipole(10)
        yield "20 and 70 Hz dipole", "defaults", scenes.snr(denoise(noisy), truth)
        for model in ("time_varying", "stationary"):
            out = as_published(noisy, model=model)
            yield "", f'`published(model="{model}")`', scenes.snr(out, truth)
            yield "", "the same, then FastICA", scenes.best_fastica(out, truth)
        yield "", "FastICA alone", scenes.best_fastica(noisy, truth)
        noisy, truth = scenes.real_average()
        yield (
            "Real average in real noise",
            "defaults",
            scenes.snr(denoise(noisy), truth),
        )
        yield "", "`published()`", published_snr(noisy, truth)
        yield "", "band-pass", scenes.best_band_pass(noisy, truth)
        noisy, truth = scenes.nearby_interferer()
        for space in ("sss", "auto"):
            out = denoise(noisy, space=space)
            yield "Nearby interferer", f'`space="{space}"`', scenes.snr(out, truth)

    print_table(["Test", "Method", "SNR"], rows())
    noisy, truth = scenes.ringing_response()
    print_table(
        ["Step", "`model`", "Error where the signal is zero", "Error at the peak"],
        (
            [name, model, *scenes.quiet_and_peak(run(noisy, model=model), truth)]
            for name, run in (("`published()`", as_published), ("defaults", denoise))
            for model in ("stationary", "time_varying")
        ),
    )


if __name__ == "__main__":
    parts = {f.__name__: f for f in (noise, sources, paper)}
    for name in sys.argv[1:] or parts:
        parts[name]()
