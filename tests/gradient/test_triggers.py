"""Resampling neither loses nor invents triggers, and does not ring at a pause."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_bcgica as mb
from mne_bcgica.metrics import snr
from tests import recordings

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def with_codes(codes, name="STI", kind="stim"):
    noise = 1e-5 * np.random.default_rng(0).standard_normal(len(codes))
    info = mne.create_info(["Cz", name], 5000, ["eeg", kind])
    return mne.io.RawArray([noise, codes], info)


def assert_same_events(raw, sfreq, **settings):
    out = mb.GradientCleaner().stream(raw, sfreq)
    before, after = (
        mne.find_events(x, shortest_event=1, **settings) for x in (raw, out)
    )
    assert_array_equal(after[:, 2], before[:, 2])
    assert_allclose(after[:, 0], before[:, 0] * sfreq / 5000, rtol=0, atol=1)
    return len(after)


@pytest.mark.parametrize("sfreq", [1000.0, 256.0, 250.0, 100.0])
def test_short_pulses_on_an_idle_level_and_lagging_bits(sfreq):
    raw = recordings.read("cases/triggers_raw.fif")
    assert assert_same_events(raw, sfreq, min_duration=0.001) == 40


@pytest.mark.parametrize("seed", range(12))
def test_generated_codes_come_through(seed):
    rng = np.random.default_rng(seed)
    idle = rng.choice([0, 3840, 65280])
    codes = np.full(30_000, float(idle))
    for onset in 100 + np.cumsum(rng.integers(250, 700, 40)):
        codes[onset : onset + rng.choice([1, 2, 10, 100])] += rng.integers(1, 256)
    sfreq = rng.choice([128.0, 250.0, 512.0, 1000.0])
    assert assert_same_events(with_codes(codes), sfreq) == 40


@pytest.mark.parametrize(("name", "kind"), [("AUX", "misc"), ("Trigger", "eeg")])
def test_codes_in_a_channel_of_another_type_are_not_filtered(name, kind):
    codes = np.zeros(30_000)
    codes[np.arange(1000, 29_000, 1013)[:, None] + np.arange(10)] = 7
    raw = with_codes(codes, name, kind)
    assert assert_same_events(raw, 250.0, stim_channel=name) == 28


def test_a_coarsely_rounded_signal_is_not_taken_for_codes():
    times = np.arange(30_000) / 5000
    slow, fast = np.sin(2 * np.pi * np.outer([3, 240], times))
    raw = with_codes(np.round(20 * slow + 10 * fast), "AUX", "misc")
    out = mb.GradientCleaner().stream(raw, 250.0).get_data("AUX")[0]
    assert_allclose(out[100:-100], 20 * slow[::20][100:-100], atol=0.5)


def test_warns_of_codes_too_close_for_the_new_rate():
    codes = np.zeros(30_000)
    codes[np.arange(1000, 3000, 20)[:, None] + np.arange(10)] = 1
    with pytest.warns(RuntimeWarning, match="codes in STI .* steps are lost"):
        mb.GradientCleaner().stream(with_codes(codes), 250.0)


def bad_notes(raw):
    notes = raw.annotations
    return [note for note in notes if note["description"].startswith("BAD")]


@pytest.mark.parametrize("marked", [True, False])
def test_a_zero_filled_pause_does_not_ring(marked):
    raw = recordings.read("cases/zero-filled-pause_raw.fif")
    out = mb.GradientCleaner().stream(raw if marked else raw.set_annotations(None), 250)
    [note] = bad_notes(out)
    assert note["description"] == "BAD_ACQ_SKIP"
    assert_allclose([note["onset"], note["duration"]], [10, 3.3], atol=2e-3)
    assert not out.get_data(tmin=10, tmax=13.3).any()
    for side in ({"tmin": 9, "tmax": 10}, {"tmin": 13.3, "tmax": 14.3}):
        error = out.get_data(**side) - raw.get_data(**side)[:, ::4]
        assert np.abs(error).max() < 1e-6


@pytest.mark.parametrize("sfreq", [None, 250.0])
def test_a_pause_within_a_scan_is_not_clipping(eeg, scan, sfreq):
    offsets = np.c_[[0.03, -0.02, 0.025, 0.04]]
    data = scan.get_data() + offsets
    data[:, 30_000:33_300] = 0
    raw = mne.io.RawArray(data, scan.info).set_annotations(scan.annotations)
    out = mb.GradientCleaner().stream(raw, sfreq)
    assert [note["description"] for note in bad_notes(out)] == ["BAD_ACQ_SKIP"]
    assert not out.get_data(tmin=30, tmax=33.3).any()
    truth = eeg.copy().resample(out.info["sfreq"])
    for side in ({"tmin": 20, "tmax": 30}, {"tmin": 33.3, "tmax": 43.3}):
        left, expected = out.get_data(**side) - offsets, truth.get_data(**side)
        assert np.abs(left - expected).max() < 3e-5
        assert snr(left, expected, sfreq=out.info["sfreq"]) > 17
