"""How well the gradient artifact is removed, and that nothing else is."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_bcgica as mb
from mne_bcgica.gradient.volumes.detect import has_gradient
from mne_bcgica.metrics import snr
from mne_bcgica.simulation import add_gradient
from tests import recordings
from tests.gradient.measures import (
    RECORDING,
    edge_ratios,
    harmonic_heights,
    plus,
)
from tests.gradient.models import add_artifact

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def clean(raw, **settings):
    return mb.GradientCleaner(**settings).fit_transform(raw)


def bad_spans(raw, name):
    notes = raw.annotations[raw.annotations.description == name]
    return np.c_[notes.onset, notes.onset + notes.duration] - raw.first_time


@pytest.mark.parametrize("markers", [True, False])
def test_real_recording(markers):
    raw = recordings.read(RECORDING)
    step = mb.GradientCleaner()
    out = step.fit_transform(raw if markers else raw.set_annotations(None))
    assert step.tr_ == pytest.approx(2.0, abs=1e-5)
    assert_allclose(step.volumes_, 32.3 + 2 * np.arange(422), atol=0.035)
    assert edge_ratios(out).max() < 1.5
    assert harmonic_heights(out).max() < 2.5
    for away in ({"tmax": 32.2}, {"tmin": 876.4}):
        assert_array_equal(out.get_data(**away), raw.get_data(**away))
    assert has_gradient(raw)
    assert not has_gradient(out)


@pytest.mark.parametrize(
    ("model", "ppm", "least"),
    [
        ("own", 0, 24.5),
        ("own", 30, 19.5),
        ("tones", 0, 32.5),
        ("tones", 30, 29),
        ("spikes", 0, 22),
        ("spikes", 30, 22),
        ("noise", 0, 17),
        ("noise", 30, 17),
    ],
)
def test_artifact_on_real_eeg(real_eeg, model, ppm, least):
    if model == "own":
        raw = add_gradient(real_eeg, amplitude=2e-3, clock_ppm=ppm, random_state=0)
    else:
        tr = 2 * (1 + ppm * 1e-6)
        raw = add_artifact(real_eeg, model, 6.3 + tr * np.arange(55), tr)
    assert snr(raw, real_eeg) < -5
    assert snr(clean(raw), real_eeg) > least


def test_scene_gets_back_its_eeg_and_pulse():
    raw = recordings.read("scenes/scan.vhdr")
    step = mb.GradientCleaner()
    out = step.fit_transform(raw)
    assert_allclose(step.volumes_, 12.328 + 2 * np.arange(57), atol=1e-3)
    # Above the pulse artifact's band the truth can be compared directly.
    truth = recordings.read("scenes/scan-truth_raw.fif.gz")
    assert snr(out.resample(250), truth, band=(30, 45)) > 24


def test_follows_drift_and_head_movements(eeg):
    raw = add_gradient(eeg, drift=0.03, n_movements=3, movement=0.1, random_state=0)
    assert snr(clean(raw), eeg, band=(1, 100)) > 15


def test_follows_aliased_lines(eeg):
    raw = add_gradient(
        eeg, lowpass=400, clock_ppm=30, drift=0, n_movements=0, random_state=0
    )
    assert snr(clean(raw), eeg) > 13


def test_removes_the_sidebands_of_rocking_leads(eeg):
    still = add_gradient(eeg, drift=0, n_movements=0, random_state=0)
    artifact = still.get_data() - eeg.get_data()
    noise = np.random.default_rng(0).standard_normal(artifact.shape)
    rocking = mne.filter.filter_data(noise, 1000, None, 1.5)
    raw = plus(still, 0.04 * artifact * rocking / rocking.std())
    assert snr(clean(raw, verbose="error"), eeg, band=(1, 100)) > 13


def test_leaves_no_ringing_at_the_ends_of_a_run(eeg):
    raw = add_gradient(eeg, drift=0, n_movements=0, random_state=0)
    error = clean(raw).get_data() - eeg.get_data()
    ends = (np.abs(eeg.times - 5) < 0.05) | (np.abs(eeg.times - 57) < 0.05)
    assert np.abs(error[:, ends]).max() < 1.2e-5


def test_keeps_slow_activity_even_in_step_with_the_volumes(eeg, scan):
    slow = 1e-4 * np.sin(2 * np.pi * np.outer([0.03, 0.2, 0.5, 1.0], eeg.times)) + 0.01
    kept = clean(plus(scan, slow)).get_data() - clean(scan).get_data()
    assert np.std(kept - slow, axis=1).max() < 0.05 * 1e-4
    assert np.abs(np.mean(kept - slow, axis=1)).max() < 1e-6


def test_keeps_a_rhythm_next_to_a_slice_harmonic(eeg, scan):
    rhythm = 1e-5 * np.sin(2 * np.pi * 17.2 * eeg.times)
    kept = clean(plus(scan, rhythm)).get_data() - clean(scan).get_data()
    assert (kept @ rhythm / (rhythm @ rhythm)).min() > 0.98


def test_keeps_a_spike_in_the_volume_where_the_head_moves(eeg):
    still = add_gradient(eeg, n_movements=0, random_state=0)
    artifact = still.get_data() - eeg.get_data()
    moved = plus(still, 0.05 * artifact * ((eeg.times > 29.5) & (eeg.times < 31)))
    spike = 1.5e-4 * np.exp(-0.5 * ((eeg.times - 30) / 0.012) ** 2)
    kept = clean(plus(moved, spike)).get_data() - clean(moved).get_data()
    assert kept[:, 30000].min() > 0.8 * spike.max()
    assert snr(clean(moved), eeg) > 21


def test_corrects_other_leads_and_leaves_the_rest(scan):
    raw = scan.copy().rename_channels({"Fp1": "EKG", "Cz": "CWL1"})
    raw.set_channel_types({"T7": "misc"}, on_unit_change="ignore")
    out = clean(raw).get_data()
    assert (out[:3].std(axis=1) < 5e-5).all()
    assert_array_equal(out[3], raw.get_data()[3])
    picked = clean(scan, picks=["O1"]).get_data()
    assert_array_equal((picked == scan.get_data()).all(axis=1), [1, 1, 0, 1])


def test_bad_spans_stay_out_of_the_template(eeg, scan):
    spoilt = (eeg.times > 20.2) & (eeg.times < 25)
    junk = 5e-3 * np.random.default_rng(0).standard_normal(eeg.get_data().shape)
    raw = plus(scan, junk * spoilt)
    raw.annotations.append(20.2, 4.8, "BAD_cable")
    step = mb.GradientCleaner()
    out = step.fit_transform(raw)
    assert len(step.volumes_) == 26
    assert snr(out.get_data()[:, ~spoilt], eeg.get_data()[:, ~spoilt], sfreq=1e3) > 17


def test_a_clipped_stretch_is_annotated(eeg, scan):
    surge = 0.03 * np.exp(-(((eeg.times - 30) / 0.6) ** 2))
    raw = plus(scan, surge * [[1], [0], [0], [0]])
    raw.apply_function(lambda x: np.clip(x, -0.016, 0.016)).crop(1.0)
    with pytest.warns(RuntimeWarning, match="clipped in Fp1,"):
        out = clean(raw)
    [(start, stop)] = bad_spans(out, "BAD_clipped")
    clipped = raw.times[raw.get_data()[0] == 0.016]
    assert (
        clipped[0] - 0.1 < start <= clipped[0] < clipped[-1] <= stop < clipped[-1] + 0.1
    )
    assert snr(out.crop(32), eeg.copy().crop(33)) > 18


def test_clipping_in_every_slice_is_put_down_to_its_channel(scan):
    limit = 0.7 * np.abs(scan.get_data("Cz")).max()
    raw = scan.copy().apply_function(lambda x: np.clip(x, -limit, limit), picks="Cz")
    with pytest.warns(RuntimeWarning, match="clipped in Cz,"):
        out = clean(raw)
    assert_allclose(bad_spans(out, "BAD_clipped"), [[5, 57]], atol=0.1)


def test_rounding_is_not_clipping(scan):
    out = clean(scan.copy().apply_function(lambda x: 5e-7 * np.round(x / 5e-7)))
    assert not len(bad_spans(out, "BAD_clipped"))


def test_warns_when_much_is_left(eeg):
    artifact = (
        add_gradient(eeg, amplitude=5e-3, random_state=0).get_data() - eeg.get_data()
    )
    shaking = mne.filter.filter_data(
        np.random.default_rng(0).standard_normal(artifact.shape), 1000, None, 3
    )
    step = mb.GradientCleaner()
    with pytest.warns(RuntimeWarning, match="doubtful"):
        out = step.fit_transform(
            plus(eeg, artifact * (1 + 0.15 * shaking / shaking.std()))
        )
    assert snr(out, eeg, band=(1, 100)) < 6
    assert step.residual_ > 0.5


def test_warns_of_a_stretch_where_the_artifact_was_another(eeg, scan):
    other = add_gradient(eeg, start=0.0, n_slices=20, random_state=1).get_data()
    raw = plus(scan, (other - eeg.get_data()) * (np.abs(eeg.times - 30.5) < 0.4))
    with pytest.warns(RuntimeWarning, match="as large as the artifact.* at 30 s"):
        clean(raw)


def assert_left_alone(raw):
    assert not has_gradient(raw)
    step = mb.GradientCleaner()
    with pytest.warns(RuntimeWarning, match="No gradient artifact"):
        out = step.fit_transform(raw)
    assert_array_equal(out.get_data(), raw.get_data())
    assert len(out.annotations) == len(raw.annotations)
    assert step.tr_ is None
    assert not len(step.volumes_)


@pytest.mark.parametrize(
    "name",
    [
        "motor/S001R01.edf",
        "motor/S001R04.edf",
        "visual/visual_raw.fif",
        "sleep/dead-ecg.bdf",
        "scenes/pulse_raw.fif.gz",
    ],
)
def test_null_control_on_real_recordings(name):
    assert_left_alone(recordings.read(name))


@pytest.mark.parametrize("kind", ["markers", "mains", "tone", "flat", "short", "twice"])
def test_null_control(eeg, scan, kind):
    raw = eeg.copy().set_annotations(scan.annotations)
    tones = {"mains": [50, 100, 150, 250], "tone": [40]}.get(kind, [])
    raw = plus(raw, 1e-3 * np.sin(2 * np.pi * np.outer(tones, eeg.times)).sum(axis=0))
    if kind == "flat":
        raw.apply_function(lambda x: 0 * x)
    assert_left_alone(
        {"short": lambda: raw.crop(0, 0.2), "twice": lambda: clean(scan)}.get(
            kind, lambda: raw
        )()
    )


@pytest.mark.parametrize("interval", [0.4, 1.0])
@pytest.mark.parametrize("lowpass", [None, 20, 30, 45])
def test_a_clockwork_pulse_is_no_scan(eeg, interval, lowpass):
    beats = np.arange(1, 59, interval)
    raw = mb.simulation.add_pulse(
        eeg.copy().resample(250), beats, 25, variability=0, drift=0, random_state=0
    )
    if lowpass:
        raw.filter(None, lowpass)
    assert_left_alone(raw)
    assert not any(has_gradient(raw.copy().pick([name])) for name in raw.ch_names)


@pytest.mark.parametrize("lowpass", [None, 20, 30])
def test_no_single_channel_of_a_pulse_artifact_is_a_scan(lowpass):
    raw = recordings.read("scenes/pulse_raw.fif.gz").filter(None, lowpass)
    for name in raw.ch_names:
        one = mne.io.RawArray(raw.get_data([name]), mne.create_info(1, 250, "eeg"))
        assert not has_gradient(one)


@pytest.mark.parametrize("sfreq", [1000, 250, 128])
@pytest.mark.parametrize("gap", [0, 4])
def test_an_uncorrected_scan_is_told_at_any_rate(eeg, sfreq, gap):
    raw = add_gradient(eeg, 2.0 + gap, gap=gap, random_state=0)
    assert has_gradient(raw.resample(sfreq))
