"""What share="auto" promises: no trial's code or company shapes its estimate."""

import warnings

import mne
import numpy as np
import pandas as pd
import pytest
from mne.decoding import Vectorizer
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import mne_bcgica as mb
from mne_bcgica.simulation import add_responses
from tests.bayes import scenes
from tests.bayes.scenes import difference, random_flags, snr, with_codes, with_data
from tests.bayes.test_denoiser import noise_parts, scene

FLAGS = random_flags(80, 0.5, 0)


def two_conditions(seed=0, size=2e-6):
    """The usual response, and in the flagged trials a late wave too."""
    noisy = scene(n_trials=80, seed=seed)[0]
    late = size * np.outer([0.2, 1, 1], scenes.bump(noisy.times, 0.4, 0.04))
    data = noisy.get_data() + FLAGS[:, None, None] * late
    return with_codes(with_data(noisy, data), FLAGS)


@pytest.fixture(scope="module")
def fitted():
    return mb.BayesDenoiser().fit(two_conditions())


def assert_same(ours, theirs):
    ours, theirs = (x.get_data() if hasattr(x, "info") else x for x in (ours, theirs))
    assert_allclose(ours, theirs, 0, 1e-9 * np.abs(theirs).max())


def test_new_trials_are_weighed_by_their_data_and_not_their_codes(fitted):
    new = two_conditions(seed=1)
    assert_same(fitted.transform(with_codes(new, ~FLAGS)), fitted.transform(new))
    table = fitted.measure(with_codes(new, ~FLAGS))
    assert_allclose(table["p_a"] + table["p_b"], 1)
    assert roc_auc_score(FLAGS, table["p_b"]) > 0.97
    assert "differ in held-out trials" in fitted._summary()["Conditions"]


def test_a_trial_is_never_estimated_from_its_own_code(fitted):
    epochs, flags = two_conditions(), FLAGS.copy()
    flags[7] = not flags[7]
    before = fitted.transform(epochs).get_data()
    after = mb.BayesDenoiser().fit_transform(with_codes(epochs, flags)).get_data()
    assert_same(after[7], before[7])
    assert np.abs(after - before).max() > 1e-3 * np.abs(before).max()


def test_codes_that_mean_nothing_change_nothing():
    noisy, step = scene(n_trials=80)[0], mb.BayesDenoiser()
    coded = step.fit_transform(with_codes(noisy, FLAGS))
    assert "codes were not used" in step.methods_paragraph()
    assert_same(coded, mb.BayesDenoiser().fit_transform(noisy))


def test_a_real_difference_lends_none_to_a_third_code():
    epochs = two_conditions()
    epochs.events[~FLAGS & random_flags(80, 0.5, 1), 2] = 3
    epochs.event_id["c"] = 3
    table = mb.BayesDenoiser().fit(epochs).measure(two_conditions(seed=1))
    assert roc_auc_score(FLAGS, table["p_b"]) > 0.97
    assert np.ptp(table["p_a"] / table["p_c"]) < 1e-9


def test_a_trial_alone_gives_what_it_gives_in_a_batch(fitted):
    new = two_conditions(seed=1)
    assert_same(fitted.transform(new[5]), fitted.transform(new)[5])
    assert_allclose(fitted.measure(new[5]), fitted.measure(new).iloc[[5]])


def test_so_does_one_whose_response_is_not_locked_in_phase():
    noisy, truth = scenes.two_peak_dipole(10, n_channels=4)
    step = mb.BayesDenoiser().fit(noisy)
    out = step.transform(noisy)
    assert snr(out, truth) > 6.5 and "particle smoother" in step.methods_paragraph()
    assert_same(step.transform(noisy[3]), out[3])


def test_a_fit_on_rest_learns_the_response_blind():
    rest, (noisy, truth) = noise_parts(seed=1)[0], scene(n_trials=80)
    step = mb.BayesDenoiser().fit(rest)
    out = step.transform(with_codes(noisy, FLAGS))
    assert snr(out, truth) > 21
    assert_same(out, step.transform(noisy))
    assert np.corrcoef(step.measure(noisy).latency, truth.metadata.latency)[0, 1] > 0.98
    assert snr(step.transform(noisy[:4]), truth[:4]) > 16
    with pytest.raises(ValueError, match="8 trials or more"):
        step.measure(noisy[:4])
    with pytest.warns(RuntimeWarning, match="no amplitudes"):
        assert step.measure(rest)["amplitude"].isna().all()


def test_measure_gives_the_true_sizes_and_latencies():
    noisy, truth = scene(n_trials=80)
    noisy.metadata = pd.DataFrame({"number": range(80)})
    noisy.drop([3]), truth.drop([3])
    table = mb.BayesDenoiser().fit(noisy).measure(noisy)
    assert not noisy.metadata.join(table).isna().any(axis=None)
    true = truth.get_data(table.attrs["waves"][0]["channel"])[:, 0]
    peaks = {
        "amplitude": np.abs(true).max(axis=1),
        "latency": truth.times[np.abs(true).argmax(axis=1)],
    }
    for name, values in peaks.items():
        assert np.corrcoef(table[name], values)[0, 1] > 0.97
        assert np.mean(table[name]) == pytest.approx(values.mean(), rel=0.1)
        errors = (table[name] - values) / table[f"{name}_sd"]
        assert 0.6 < errors.std() < 1.5


@pytest.mark.parametrize(
    ("level", "jitter", "warns"), [(-10, 0.02, False), (0, 0, True), (-20, 0.005, True)]
)
def test_measure_warns_of_latencies_that_it_cannot_see(level, jitter, warns):
    noise = scenes.eeg_noise().pick(range(0, 64, 8))
    noisy = add_responses(noise, level, jitter=jitter, random_state=2)[0]
    step = mb.BayesDenoiser().fit(noisy)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        step.measure(noisy)
    assert any("too weak to time" in str(each.message) for each in said) == warns


def test_sharing_by_condition_warns_each_time():
    epochs = with_codes(scene(n_trials=12)[0], random_flags(12, 0.5, 0))
    step = mb.BayesDenoiser(share="condition", model="stationary").fit(epochs)
    for use in (step.transform, step.transform, step.decompose):
        with pytest.warns(RuntimeWarning, match="Do not test or decode"):
            use(epochs)
    step.transform(epochs["a"])
    assert not step.warnings_


def test_the_report_points_to_the_plain_epochs(fitted):
    fitted.transform(two_conditions()[0])
    fitted.add_to_report(report := mne.Report())
    assert "Test those on the plain epochs" in "".join(report.html)


def test_a_prior_with_conditions_is_saved_whole(fitted, tmp_path):
    fitted.save(tmp_path / "step.h5")
    read, epochs = mb.read_transformer(tmp_path / "step.h5"), two_conditions()
    assert_array_equal(read.transform(epochs), fitted.transform(epochs))
    pd.testing.assert_frame_equal(read.measure(epochs), fitted.measure(epochs))


def test_cross_validation_takes_epochs():
    arrays = FunctionTransformer(lambda epochs: epochs.get_data(units="uV"))
    decoder = make_pipeline(
        mb.BayesDenoiser(), arrays, Vectorizer(), LogisticRegression(C=1e-3)
    )
    scores = cross_val_score(decoder, two_conditions(), FLAGS, cv=2, scoring="roc_auc")
    assert scores.mean() > 0.8


@pytest.mark.parametrize(
    "settings", [{}, {"share": "all"}, {"share": None, "refine": False}], ids=str
)
def test_channels_keep_an_average_reference(settings):
    noisy, truth = (x.set_eeg_reference() for x in scene(n_trials=16))
    step = mb.BayesDenoiser(space="channels", model="stationary", **settings)
    out = step.fit_transform(noisy).get_data()
    assert np.corrcoef(out.ravel(), truth.get_data().ravel())[0, 1] > 0.4
    assert np.abs(out.mean(axis=1)).max() < 1e-9 * np.abs(out).max()


def test_the_published_step_takes_each_channel_alone_and_noise_from_the_baseline():
    info = mne.create_info(["Fz", "Cz"], 200.0, "eeg")
    white = np.random.default_rng(0).standard_normal((8, 2, 200))
    noise = mne.EpochsArray(1e-6 * white, info, tmin=-0.5)
    noisy, truth = add_responses(noise, 6.0, pattern=np.ones(2), random_state=0)
    step = mb.BayesDenoiser.published(n_particles=32)
    out = step.fit_transform(noisy)
    assert snr(out, truth) > 8 and step.fmax_ == 100
    alone = mb.BayesDenoiser.published(n_particles=32).fit(noisy.copy().pick("Cz"))
    freqs = np.arange(2.0, 90)
    changed = with_data(noisy, noisy.get_data() + 3 * truth.get_data())
    for other in (alone, mb.BayesDenoiser.published().fit(changed)):
        spectra = (each.noise_models_["Cz"].spectrum(freqs) for each in (other, step))
        assert_allclose(*spectra, 0.05)


def test_overlapping_trials():
    """Stimuli come every 0.3 s, so each baseline holds the response to the last."""
    rng, sfreq = np.random.default_rng(0), 100.0
    raw = mb.simulation.simulate_eeg(62.0, sfreq, ["Fz", "Cz", "Pz"], random_state=0)
    onsets, flags = 50 + 30 * np.arange(200), rng.random(200) < 0.2
    times = np.arange(80) / sfreq
    usual = np.outer([1, 0.3, -1], scenes.bump(times, 0.15, 0.03))
    late = np.outer([-1, 1, 0.5], scenes.bump(times, 0.45, 0.05))
    data, size = raw.get_data(), raw.get_data().std()
    for onset, flag in zip(onsets, flags, strict=True):
        data[:, onset : onset + 80] += size * (usual + flag * late)
    events = np.column_stack([onsets, 0 * onsets, 1 + flags])
    epochs = mne.Epochs(mne.io.RawArray(data, raw.info), events, None, -0.2, 0.79)
    out = mb.BayesDenoiser().fit_transform(epochs).get_data(tmin=0)
    kept = np.sum(difference(out, flags) * late) / np.sum(size * late**2)
    assert 0.6 < kept < 1.2


def test_few_trials_get_the_pooled_average():
    noisy, truth = add_responses(noise_parts(10)[0], 6.0, random_state=0)
    ours, pooled = (
        mb.BayesDenoiser(share=share).fit_transform(noisy) for share in ("auto", "all")
    )
    assert snr(ours, truth) > 13
    ours, pooled = ours.average().data, pooled.average().data
    assert np.linalg.norm(ours - pooled) < 0.02 * np.linalg.norm(pooled)
