"""BayesDenoiser against known truths and its peers, with the default settings."""

import mne
import numpy as np
import pytest

import mne_bcgica as mb
from mne_bcgica.simulation import add_responses
from tests.bayes import scenes
from tests.bayes.scenes import level, size_correlation, snr


def denoise(epochs, **settings):
    return mb.BayesDenoiser(**settings).fit_transform(epochs)


def test_real_meg_noise():
    noisy, truth = add_responses(scenes.meg_noise(), random_state=0)
    out = denoise(noisy)
    peers = scenes.best_band_pass(noisy, truth), scenes.best_average(noisy, truth)
    assert snr(out, truth) > max(peers) + 6
    assert size_correlation(out, truth) > 0.8


def test_real_eeg_noise():
    noisy, truth = add_responses(scenes.eeg_noise(), random_state=0)
    out = denoise(noisy)
    assert snr(out, truth) > scenes.best_xdawn(noisy, truth) + 2
    assert size_correlation(out, truth) > 0.8


@pytest.mark.filterwarnings("ignore:No response")
@pytest.mark.parametrize(
    ("noise", "settings"),
    [
        (scenes.meg_noise, {}),
        (scenes.meg_noise, {"space": "channels"}),
        (scenes.meg_noise, {"model": "stationary", "share": None}),
        (lambda: scenes.meg_noise(tmin=-0.1, tmax=0.9, most=20), {}),
        (lambda: scenes.eeg_noise(most=30), {}),  # with blinks
    ],
    ids=["meg", "channels", "paper", "short", "eeg"],
)
def test_noise_alone_gives_no_response(noise, settings):
    noise = noise()
    truth = add_responses(noise, random_state=0)[1]
    assert level(denoise(noise, **settings), truth) < -15


def test_ten_real_trials_beat_their_plain_average():
    epochs = scenes.visual_trials((1, 40))
    gains = [scenes.ten_against_seventy(epochs, seed)[0] for seed in range(8)]
    assert np.mean(gains) > 2.5


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_two_peak_dipole_beats_fastica():
    noisy, truth = scenes.two_peak_dipole(10)
    assert snr(denoise(noisy), truth) > scenes.best_fastica(noisy, truth) + 2


@pytest.mark.parametrize("share", [None, "condition"])
def test_time_varying_is_quieter_and_closer_at_the_peak(share):
    noisy, truth = scenes.ringing_response()
    steady, varying = (
        np.array(scenes.quiet_and_peak(denoise(noisy, model=m, share=share), truth))
        for m in ("stationary", "time_varying")
    )
    assert (varying < steady - 2).all()


def test_a_real_average_is_recovered():
    noisy, truth = scenes.real_average()
    assert snr(denoise(noisy), truth) > 10


def test_sss_removes_an_interferer_that_follows_the_stimulus():
    noisy, truth = scenes.nearby_interferer()
    assert snr(denoise(noisy, space="sss"), truth) > 7
    assert snr(denoise(noisy), truth) < -10  # to components it is a response


def test_peaks_that_vary_independently():
    noise, pattern = scenes.meg_noise(), np.array([0.3, 1.0, -0.7])
    true = 0
    for seed, (peak, width) in enumerate([(0.1, 0.02), (0.25, 0.05)]):
        wave = (-1) ** seed * np.exp(-0.5 * ((noise.times - peak) / width) ** 2)
        part = add_responses(noise, -3.0, 0.35, width / 2, wave, pattern * 1e-12, seed)
        true = true + part[1].get_data()
    out = denoise(scenes.with_data(noise, noise.get_data() + true))
    assert snr(out, scenes.with_data(noise, true)) > 12


def test_few_trials_keep_the_mains_out():
    pattern = np.array([0.7e-12, 2.6e-12, -1.8e-12])
    noisy, truth = add_responses(
        scenes.meg_noise(most=24), 6.0, pattern=pattern, random_state=0
    )
    assert snr(denoise(noisy[:5]), truth[:5]) > 12


def test_sss_takes_an_average_with_active_projectors():
    path = scenes.data_path("meg/sample-ave.fif.gz")
    evoked = mne.read_evokeds(path, 1, baseline=(None, 0)).pick(["meg", "eeg"])
    out = denoise(evoked, space="sss")
    peaks = [x.get_data("mag", tmin=0.08, tmax=0.11).ravel() for x in (out, evoked)]
    assert np.corrcoef(*peaks)[0, 1] > 0.8
    assert np.array_equal(out.get_data("eeg"), evoked.get_data("eeg"))


def test_low_passed_trials():
    noisy, truth = add_responses(scenes.meg_noise(most=40), random_state=1)
    filtered = noisy.filter(None, 40, method="iir").get_data()
    step = mb.BayesDenoiser()  # the header says nothing of the filter
    out = step.fit_transform(scenes.with_data(truth, filtered))
    assert step.fmax_ < 60
    assert snr(out, truth) > 10


def test_noise_from_another_recording():
    raw = scenes.read("meg/three-channel_raw.fif").pick("meg")
    noisy, truth = add_responses(
        scenes.cut(raw.copy().crop(40), 0, 0.8), random_state=1
    )
    out = denoise(noisy, baseline=None, noise=raw.crop(0, 40))
    assert snr(out, truth) > 8


def test_intervals_cover_the_truth_in_real_noise():
    noisy, truth = add_responses(scenes.meg_noise(), random_state=1)
    lower, upper = mb.BayesDenoiser().fit(noisy).credible_interval(noisy)
    true = truth.get_data()
    covered = (lower.get_data() <= true) & (true <= upper.get_data())
    assert 0.8 < covered[..., (truth.times > 0.05) & (truth.times < 0.4)].mean() < 0.99
