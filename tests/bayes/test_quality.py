"""BayesDenoiser against known truths and its peers, with the default settings."""

import mne
import numpy as np
import pytest
from scipy import stats

import mne_bcgica as mb
from mne_bcgica.simulation import add_responses
from tests.bayes import peers, scenes
from tests.bayes.scenes import level, size_correlation, snr


def denoise(epochs, **settings):
    return mb.BayesDenoiser(**settings).fit_transform(epochs)


def check(noisy, truth, least):
    """Hold the default to ``least`` dB, and its intervals to about their level."""
    step = mb.BayesDenoiser()
    out = step.fit_transform(noisy)
    assert snr(out, truth) > least
    assert size_correlation(out, truth) > 0.95
    assert 0.85 < scenes.coverage(step, noisy, truth) < 0.95


def test_real_meg_noise():
    check(*add_responses(scenes.meg_noise(first=300), random_state=1), 23)


def test_real_eeg_noise():
    noisy, truth = add_responses(scenes.eeg_noise(3), random_state=3)
    check(noisy, truth, max(peers.best_woody(noisy, truth) + 2, 21.5))


@pytest.mark.parametrize("scene", [scenes.two_sources, scenes.rare_source])
def test_sources_that_vary_apart(scene):
    noisy, truth = scene(scenes.meg_noise())
    check(noisy, truth, max(peers.best_woody(noisy, truth) + 2, 13))


@pytest.mark.filterwarnings("ignore:With share")
def test_random_codes_give_no_finding():
    epochs = scenes.visual_trials((1, 40)).pick(["Fz", "Cz", "Pz", "PO7", "PO8"])

    def auc(share, rate, seed):
        flags = scenes.random_flags(len(epochs), rate, seed)
        out = denoise(scenes.with_codes(epochs, flags), share=share)
        return peers.usual_statistics(out, flags)[0]

    aucs = [auc("auto", rate, seed) for rate in (0.5, 0.15) for seed in range(4)]
    assert np.mean(aucs) == pytest.approx(0.5, abs=0.08)
    assert auc("condition", 0.5, 0) > 0.9  # the fault that the decoder must not miss


@pytest.mark.parametrize(("number", "auc", "kept"), [(1, 0.965, 0.8), (2, 0.94, 0.45)])
def test_speller_targets_stand_out(number, auc, kept):
    epochs = scenes.speller(number)
    first, second = epochs[:600], epochs[600:]
    out = mb.BayesDenoiser().fit(first).transform(second)
    assert np.greater(peers.speller_scores(first, second, out), (auc, kept)).all()


def test_latency_follows_the_reaction_time_and_the_p300_is_kept():
    epochs, times = scenes.visual_trials(), scenes.reaction_times()
    step = mb.BayesDenoiser().fit(epochs)
    found = stats.spearmanr(step.measure(epochs)["latency"], times, nan_policy="omit")
    assert found.statistic > peers.peak_latency_correlation(epochs, times) > 0.35
    ours, plain = (
        x.get_data("Cz", tmin=0.3, tmax=0.5).mean()
        for x in (step.transform(epochs), epochs)
    )
    assert ours == pytest.approx(plain, rel=0.15)


@pytest.mark.filterwarnings("ignore:No response")
@pytest.mark.parametrize(
    ("noise", "settings"),
    [
        (scenes.meg_noise, {}),
        (scenes.meg_noise, {"space": "channels"}),
        (scenes.meg_noise, {"model": "stationary", "share": None}),
        (lambda: scenes.meg_noise(tmin=-0.1, tmax=0.9, most=20), {}),
        (lambda: scenes.meg_noise(most=30), {}),  # a hum at 26 Hz stays in the average
        (lambda: scenes.eeg_noise(most=30), {}),  # with blinks
    ],
    ids=["meg", "channels", "unshared", "short", "hum", "eeg"],
)
def test_noise_alone_gives_no_response(noise, settings):
    noise = noise()
    truth = add_responses(noise, random_state=0)[1]
    assert level(denoise(noise, **settings), truth) < -30


def test_ten_real_trials_beat_a_low_pass_filter():
    epochs = scenes.visual_trials((1, 40))
    gains = [
        scenes.ten_against_seventy(epochs, seed, lambda x: denoise(x).get_data())[0]
        for seed in range(8)
    ]
    low_pass = peers.best_low_pass_of_ten(epochs, range(8))[:, 0].mean()
    assert np.mean(gains) > low_pass + 0.7 > 2.5


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_two_peak_dipole_beats_fastica():
    noisy, truth = scenes.two_peak_dipole(10)
    assert snr(denoise(noisy), truth) > scenes.best_fastica(noisy, truth) + 4.5


@pytest.mark.parametrize("share", [None, "condition"])
def test_time_varying_is_quieter_and_closer_at_the_peak(share):
    noisy, truth = scenes.ringing_response()
    steady, varying = (
        np.array(scenes.quiet_and_peak(denoise(noisy, model=m, share=share), truth))
        for m in ("stationary", "time_varying")
    )
    assert (varying < steady - 2).all()


def test_the_prior_is_quieter_with_an_envelope():
    noisy, truth = scenes.ringing_response()
    steady, varying = (
        scenes.quiet_and_peak(denoise(noisy, model=model), truth)[0]
        for model in ("stationary", "time_varying")
    )
    assert varying < steady - 8


def test_a_real_average_is_recovered():
    noisy, truth = scenes.real_average()
    assert snr(denoise(noisy), truth) > 14.5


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
    assert snr(out, scenes.with_data(noise, true)) > 19


def test_few_trials_keep_the_mains_out():
    pattern = np.array([0.7e-12, 2.6e-12, -1.8e-12])
    noisy, truth = add_responses(
        scenes.meg_noise(most=24), 6.0, pattern=pattern, random_state=0
    )
    assert snr(denoise(noisy[:5]), truth[:5]) > 19


def test_sss_takes_an_average_with_active_projectors():
    path = scenes.data_path("meg/sample-ave.fif.gz")
    evoked = mne.read_evokeds(path, 1, baseline=(None, 0)).pick(["meg", "eeg"])
    out = denoise(evoked, space="sss")
    peaks = [x.get_data("mag", tmin=0.08, tmax=0.11).ravel() for x in (out, evoked)]
    assert np.corrcoef(*peaks)[0, 1] > 0.92
    assert np.array_equal(out.get_data("eeg"), evoked.get_data("eeg"))


def test_low_passed_trials():
    noisy, truth = add_responses(scenes.meg_noise(most=40), random_state=1)
    filtered = noisy.filter(None, 40, method="iir").get_data()
    step = mb.BayesDenoiser()  # the header says nothing of the filter
    out = step.fit_transform(scenes.with_data(truth, filtered))
    assert step.fmax_ < 60
    assert snr(out, truth) > 20


def test_noise_from_another_recording():
    raw = scenes.read("meg/three-channel_raw.fif").pick("meg")
    noisy, truth = add_responses(
        scenes.cut(raw.copy().crop(40), 0, 0.8), random_state=1
    )
    out = denoise(noisy, baseline=None, noise=raw.crop(0, 40))
    assert snr(out, truth) > 19.5
