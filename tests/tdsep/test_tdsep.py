"""TDSEP on the phantom, on mixtures of known sources, and on real recordings."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import butter, sosfilt

import mne_bcgica as mb
from mne_bcgica.simulation import simulate_eeg, simulate_phantom
from tests.recordings import motor_eeg, read
from tests.tdsep import measures
from tests.tdsep.measures import line_and_alpha

SPHERE = mne.make_sphere_model((0, 0, 0), None, verbose="error")
LABELS = ["drift", "mains", "mains", "cardiac", "ocular", "alpha", "other"]


def mixture(sfreq=250, line=50, noise=0.02, seed=0):
    """Give 40 s of one source for each of LABELS on 31 channels, and their parts."""
    rng = np.random.default_rng(seed)
    info = simulate_eeg(1, sfreq).info
    times = np.arange(40 * sfreq) / sfreq

    def band(*edges):
        sos = butter(3, edges, "bandpass", fs=sfreq, output="sos")
        return sosfilt(sos, rng.standard_normal(len(times)))

    def bumps(centres, width):
        return np.exp(-(((times - centres[:, None]) / width) ** 2)).sum(axis=0)

    sources = np.array(
        [
            band(0.01, 0.2),
            np.sin(2 * np.pi * line * times),
            np.cos(2 * np.pi * line * times),
            bumps(np.cumsum(rng.normal(0.9, 0.04, 50)), 0.015),
            bumps(rng.uniform(0, 40, 10), 0.1),
            band(9, 11),
            band(17, 28),
        ]
    )
    sources -= sources.mean(axis=1, keepdims=True)
    sources /= sources.std(axis=1, keepdims=True)
    mixing = rng.standard_normal((31, 7)) * [10, 5, 5, 1, 1, 1, 1]
    mixing[0, 4] = 8  # the blinks peak at Fp1
    sensor = (
        noise * rng.uniform(0.7, 1.4, (31, 1)) * rng.standard_normal((31, 40 * sfreq))
    )
    raw = mne.io.RawArray(1e-5 * (mixing @ sources + sensor + 3), info)
    return raw, sources, 1e-5 * mixing


def matches(step, inst, sources):
    """Give each source's best component, and their correlation."""
    found = step.ica_.get_sources(inst).get_data()
    found = np.hstack(found) if found.ndim == 3 else found
    table = np.abs(np.corrcoef(sources, found)[: -len(found), -len(found) :])
    return table.argmax(axis=1), table.max(axis=1)


@pytest.mark.parametrize("real_sensors", [False, True])
def test_phantom_from_one_trial(real_sensors):
    info = read("meg/neuromag122_raw.fif").info if real_sensors else None
    epochs, truth = simulate_phantom(info, random_state=0)
    step = mb.TDSEP().fit(epochs)
    (best,), (correlation,) = matches(step, epochs, truth.amplitude)
    assert correlation > 0.98
    assert step.n_components_ == 7
    assert len(step.labels_["mains"]) == 2
    assert best in step.labels_["other"]
    dipole = step.fit_dipoles(best, SPHERE)
    assert np.linalg.norm(dipole.pos[0] - truth.pos[0]) < 0.001
    assert_allclose(dipole.amplitude, truth.amplitude.std(), rtol=0.1)


@pytest.mark.parametrize(("sfreq", "line"), [(250, 50), (160, 60), (1000, 60)])
def test_counts_separates_and_labels(sfreq, line):
    raw, sources, mixing = mixture(sfreq, line, noise=0.2)
    step = mb.TDSEP()
    cleaned = step.fit_transform(raw)
    best, correlations = matches(step, raw, sources)
    assert (step.n_components_, step.line_freq_) == (7, line)
    assert correlations[[0, 3, 4, 5, 6]].min() > 0.97
    assert all(k in step.labels_[name] for k, name in zip(best, LABELS, strict=True))
    assert step.ica_.exclude == [0, 1, 2]
    assert_allclose(cleaned[:][0], step.ica_.apply(raw.copy())[:][0], atol=1e-15)
    strength = np.sqrt(np.mean(mixing[:, 5] ** 2))
    assert_allclose(step.strengths_["eeg"][best[5]], strength, rtol=0.1)


def test_count_holds_for_filtered_noise_and_for_no_noise():
    raw = mixture(noise=0.2)[0]
    assert mb.TDSEP().fit(raw.filter(None, 70)).n_components_ == 7
    assert mb.TDSEP().fit(mixture(noise=0)[0]).n_components_ == 7
    assert mb.TDSEP().fit(mixture()[0].pick(range(7))).n_components_ == 7


@pytest.mark.parametrize("lags", [20, [1, 2, 5, 10, 30, 100]])
def test_published_algorithm_with_given_lags(lags):
    raw, sources, _ = mixture()
    step = mb.TDSEP(7, lags).fit(raw)
    assert matches(step, raw, sources)[1][3:].min() > 0.99
    assert len(step.labels_["mains"]) == 2


def test_back_projections_add_up():
    raw = mixture()[0]
    raw.info["bads"] = ["Cz"]
    step = mb.TDSEP().fit(raw)
    parts = step.decompose(raw)
    assert_allclose(sum(x[:][0] for x in parts.values()), raw[:][0], atol=1e-15)
    each = sum(step.back_project(raw, k)[:][0] for k in range(step.n_components_))
    assert_allclose(each + parts["residual"][:][0], raw[:][0], atol=1e-15)
    assert parts["residual"].get_data("C3").std() < 1e-6


def test_users_choose_what_goes():
    raw = mixture()[0]
    step = mb.TDSEP(exclude=["auto", "cardiac"]).fit(raw)

    def check(removed):
        expected = raw[:][0] - step.back_project(raw, removed)[:][0]
        assert_allclose(step.transform(raw)[:][0], expected, atol=1e-15)

    check(["drift", "mains", "cardiac"])
    step.set_params(exclude=["ocular", 0])
    check(["ocular", 0])
    step.ica_.exclude = [4]
    check(4)


def test_order_of_trials_does_not_matter():
    epochs = mne.make_fixed_length_epochs(mixture()[0], 1.0, preload=True)
    order = np.random.default_rng(0).permutation(len(epochs))
    first, second = (
        mb.TDSEP().fit(x).transform(epochs) for x in (epochs, epochs[order])
    )
    assert_allclose(first.get_data(), second.get_data(), atol=1e-10)


def test_a_slow_response_is_not_drift():
    rng = np.random.default_rng(0)
    wave = np.outer(rng.standard_normal(12), np.linspace(0, 5, 200))
    data = 1e-6 * (wave + rng.standard_normal((30, 12, 200)))
    step = mb.TDSEP().fit(mne.EpochsArray(data, mne.create_info(12, 200, "eeg")))
    assert step.labels_["drift"] == []


def test_bad_spans_are_not_fitted():
    raw = mixture()[0].set_annotations(mne.Annotations(10, 2, "BAD"))
    expected = mb.TDSEP().fit(raw).ica_.get_components()
    raw[:, 2500:3000] = 1.0
    assert_array_equal(mb.TDSEP().fit(raw).ica_.get_components(), expected)


def test_few_channels_lose_only_the_artifact():
    raw, sources, mixing = mixture()
    brain = mne.io.RawArray(mixing[:, 3:] @ sources[3:], raw.info).pick([2, 3, 4])
    cleaned = mb.TDSEP().fit_transform(raw.pick([2, 3, 4]))
    assert mb.metrics.snr(cleaned, brain, (5, 40)) > 43
    assert line_and_alpha(raw, cleaned, "eeg", 50)[1] < -15


@pytest.mark.parametrize(("channels", "samples"), [(30, 250), (64, 20000), (5, 5000)])
def test_noise_is_left_alone(channels, samples):
    data = np.random.default_rng(0).normal(0, 1e-5, (channels, samples))
    raw, step = mne.io.RawArray(data, mne.create_info(channels, 250, "eeg")), mb.TDSEP()
    with pytest.warns(RuntimeWarning, match="no component to remove"):
        assert_array_equal(step.fit_transform(raw).get_data(), data)
    assert step.labels_["other"] == [0, 1]
    assert mb.TDSEP(min(channels, 30)).fit(raw).line_freq_ is None


@pytest.mark.parametrize(
    ("name", "ch_types", "line"),
    [
        ("visual/visual_raw.fif", ["eeg"], 60),
        ("motor/S001R01.edf", ["eeg"], 60),
        ("meg/empty-room_raw.fif", ["mag", "grad"], 60),
        ("meg/vectorview-90hz_raw.fif", ["mag", "grad"], 60),
        ("meg/three-channel_raw.fif", ["mag", "grad"], 50),
    ],
)
def test_real_mains_goes_and_alpha_stays(name, ch_types, line):
    raw = read(name, **({"allow_maxshield": "yes"} if "empty" in name else {}))
    cleaned = mb.TDSEP().fit_transform(raw)
    for ch_type in ch_types:
        height, change, alpha = line_and_alpha(raw, cleaned, ch_type, line)
        assert abs(alpha) < 0.4
        assert change < -15 or not height > 15


def test_real_alpha_and_the_eyes_come_apart_without_filter_or_average():
    raw, eog = measures.resting("visual")
    step = mb.TDSEP().fit(raw)
    sources, channels = step.ica_.get_sources(raw).get_data(), raw.get_data()
    alpha, eyes = (sources[step.labels_[name]] for name in ("alpha", "ocular"))
    assert measures.alpha_share(alpha, 128) > measures.alpha_share(channels, 128) + 0.03
    follows = [measures.follows_eyes(x, 128, eog) for x in (eyes, channels, alpha)]
    assert follows[0] > max(follows[1:]) + 0.07


def test_real_blinks_are_fitted_at_the_eyes():
    step = mb.TDSEP().fit(motor_eeg(3).set_eeg_reference())
    _, forward, up = step.fit_dipoles(step.labels_["ocular"][0]).pos[0]
    assert forward > 0.05
    assert up < 0.03


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_components": 99}, "from 1 to 31"),
        ({"lags": "many"}, "lags must be"),
        ({"lags": [0.5]}, "lags must be"),
        ({"lags": [5000]}, "shorter lags"),
        ({"exclude": "muscle"}, "exclude takes the labels"),
        ({"picks": ["Cz"]}, "2 or more"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        mb.TDSEP(**settings).fit(simulate_eeg(3, random_state=0))
