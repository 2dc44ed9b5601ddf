import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import welch

import mne_bcgica as mb
from mne_bcgica.metrics import correlation, snr
from mne_bcgica.numerics.filters import band_pass
from mne_bcgica.pulse.model.separation import ALGORITHMS
from tests.pulse.scenes import scene, simulated


def test_stored_scene_with_the_defaults():
    raw, truth, _ = scene()
    step = mb.BCGICA()
    out = step.fit_transform(raw)
    assert snr(out, truth) >= 12.2
    assert correlation(out, truth) >= 0.96
    assert 11 <= step.cutoff_ <= 17


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_algorithm_cleans(algorithm):
    least = {"infomax": 5.9, "fastica": 6, "sobi": 7.3, "complexity_pursuit": 5.3}
    raw, truth, _ = simulated(60, 24)
    out = mb.BCGICA(algorithm).fit_transform(raw)
    assert snr(out, truth) > least[algorithm]
    assert correlation(out, truth) > 0.84


def test_max_lag_is_in_seconds():
    raw = simulated(30, 9)[0]  # fitted at 100 Hz
    for algorithm, published in (("sobi", 0.75), ("complexity_pursuit", 0.25)):
        usual, same, shorter = (
            mb.BCGICA(algorithm, max_lag=lag).fit_transform(raw).get_data()
            for lag in (None, published, published / 10)
        )
        assert_array_equal(same, usual)
        assert np.abs(shorter - usual).max() > 1e-6


def test_autocorrelations_show_the_pulse_components(tmp_path):
    raw = simulated(40, 9, beats=np.arange(0.3, 40, 0.8))[0]
    step = mb.BCGICA("complexity_pursuit", n_bcg=3).fit(raw)
    sources = band_pass(step.ica_.get_sources(raw).get_data(), 200, 1.5, 22)
    direct = [
        [y[k:] @ y[: len(y) - k] / (y @ y) for k in range(0, 601, 4)] for y in sources
    ]
    assert_allclose(step.autocorrelations_, direct, atol=0.06)
    one_beat = step.autocorrelations_[:, 40]
    assert one_beat[:3].min() > 0.6 > 0.2 > one_beat[-1]
    step.save(tmp_path / "step.h5")
    report = mne.Report()
    mb.read_transformer(tmp_path / "step.h5").add_to_report(report)
    assert "Autocorrelations of the components" in "".join(report.html)


def test_remove_is_what_mne_does_with_the_same_components():
    raw, step = simulated(40, 9)[0], mb.BCGICA(post="remove", n_bcg=3)
    out = step.fit_transform(raw)
    assert step.bcg_components_ == step.ica_.exclude == [0, 1, 2]
    assert_allclose(out.get_data(), step.ica_.apply(raw.copy()).get_data(), atol=1e-12)


def test_filters_touch_only_their_components_and_bands():
    raw, _, beats = simulated(60, 9)
    step = mb.BCGICA(post="highpass_notch", n_bcg=3, cutoff=12)
    out = step.fit_transform(raw)
    sources = [step.ica_.get_sources(inst).get_data() for inst in (out, raw)]
    freqs, (after, before) = welch(np.array(sources), 200, nperseg=2000)
    gain = after / before
    assert step.notch_component_ == 3
    assert gain[:3, (freqs > 1) & (freqs < 8)].max() < 0.01
    assert_allclose(np.median(gain[:3, (freqs > 20) & (freqs < 40)]), 1, atol=0.02)
    assert gain[3, np.abs(freqs - 1 / np.median(np.diff(beats))).argmin()] < 0.1
    assert_allclose(np.median(gain[3, (freqs > 3) & (freqs < 40)]), 1, atol=0.02)
    assert_allclose(gain[4:], 1, atol=1e-6)


def test_named_components():
    raw, step = simulated(30, 9)[0], mb.BCGICA("sobi", "remove", components=[4, 1])
    sources = step.fit(raw).ica_.get_sources(step.transform(raw)).get_data()
    assert list(np.flatnonzero(sources.std(axis=1) < 1e-6)) == [1, 4]


def test_fit_without_scanning_then_transform_another_recording_or_epochs():
    raw, truth, _ = simulated(120, drift=0.03)
    step = mb.BCGICA().fit(raw.copy().crop(0, 60))
    unmixing = step.ica_.unmixing_matrix_.copy()
    raw, truth = raw.crop(60), truth.crop(60)
    epochs, true_epochs = (
        mne.make_fixed_length_epochs(x, 4, preload=True) for x in (raw, truth)
    )
    assert snr(step.transform(epochs), true_epochs) > 3
    assert snr(raw.apply(step), truth) > 3
    assert_allclose(step.ica_.unmixing_matrix_, unmixing)
    with pytest.raises(ValueError, match="lacks: Fp1"):
        step.transform(raw.drop_channels("Fp1"))


def test_an_evoked_response_is_no_pulse():
    steady = simulated(60, beats=np.arange(60.0), variability=0, drift=0)[0]
    epochs = mne.make_fixed_length_epochs(steady, 1.0, preload=True)
    with pytest.warns(RuntimeWarning, match="No pulse artifact"):
        assert_allclose(mb.BCGICA().fit_transform(epochs).get_data(), epochs.get_data())


@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": "jade"},
        {"post": "HP3"},
        {"n_bcg": 0},
        {"n_bcg": 5},
        {"components": [9]},
        {"cutoff": 500},
        {"max_lag": 75},
        {"max_lag": "paper"},
    ],
)
def test_wrong_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        mb.BCGICA(**settings).fit(simulated(25, 4)[0])
