"""Streaming gives what memory gives, and the simulator is what it says."""

import tracemalloc
from datetime import UTC, datetime

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import resample_poly

import mne_bcgica as mb
from mne_bcgica.gradient import blocks, resampling
from mne_bcgica.gradient.resampling import decimate_inner, resample_pieces

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def on_disk(raw, folder):
    raw.save(folder / "x_raw.fif", fmt="double", overwrite=True)
    return mne.io.read_raw(folder / "x_raw.fif")


@pytest.mark.parametrize("date", [None, datetime(2020, 1, 2, tzinfo=UTC)])
@pytest.mark.parametrize("sfreq", [None, 250.0, 256.0])
def test_same_as_in_memory(scan, tmp_path, sfreq, date):
    codes = np.zeros((1, scan.n_times))
    codes[0, 4001::7013] = 5
    stim = mne.io.RawArray(codes, mne.create_info(["STI"], 1000, "stim"))
    raw = scan.copy().add_channels([stim], force_update_info=True).set_meas_date(date)
    raw.info["bads"] = ["T7"]
    raw = on_disk(raw.crop(3.0), tmp_path)
    step = mb.GradientCleaner()
    out = step.stream(raw, sfreq)
    assert not raw.preload

    expected = mb.GradientCleaner().fit_transform(raw)
    if sfreq is None:
        assert_array_equal(out.get_data(), expected.get_data())
    else:
        peer = resample_poly(expected.get_data()[:3], round(sfreq), 1000, axis=1)
        assert mb.metrics.snr(out.get_data()[:3], peer, sfreq=sfreq) > 45
        expected.resample(sfreq)
        assert_array_equal(out.get_data("STI"), expected.get_data("STI"))
    assert mne.utils.object_diff(out.info, expected.info) == ""
    assert out.first_samp == expected.first_samp
    assert out.annotations == expected.annotations

    report = mne.Report()
    if sfreq is None and date is None:
        step.add_to_report(report)
        assert "".join(report.html).count("<img") == 4
    assert step._preview_.after.std() < 0.1 * step._preview_.before.std()


@pytest.mark.parametrize("ppm", [0, 30])
def test_correcting_at_a_lower_rate_costs_no_quality(ppm):
    eeg = mb.simulation.simulate_eeg(45.0, 5000.0, ["Fz", "Cz", "O1"], random_state=0)
    raw = mb.simulation.add_gradient(eeg, start=3.0007, clock_ppm=ppm, random_state=0)
    truth = eeg.resample(250.0, method="polyphase")
    full_rate = mb.GradientCleaner().fit_transform(raw)
    expected = mb.metrics.snr(full_rate.resample(250.0, method="polyphase"), truth)
    out = mb.GradientCleaner().stream(raw, 250.0)
    assert mb.metrics.snr(out, truth) > expected - 0.5 > 20


def test_clipping_is_seen_at_the_rate_of_the_recording():
    eeg = mb.simulation.simulate_eeg(30.0, 5000.0, ["Fz", "Cz", "O1"], random_state=0)
    raw = mb.simulation.add_gradient(eeg, random_state=0)
    surge = 0.03 * np.exp(-(((eeg.times - 15) / 0.6) ** 2))
    raw.apply_function(lambda x: np.minimum(x + surge, 0.016), picks="Cz")
    with pytest.warns(RuntimeWarning, match="clipped in Cz,"):
        out = mb.GradientCleaner().stream(raw, 250.0)
    [note] = out.annotations[out.annotations.description == "BAD_clipped"]
    clipped = raw.times[raw.get_data("Cz")[0] == 0.016][[0, -1]]
    span = note["onset"] + np.array([0, note["duration"]])
    assert_allclose(span, clipped, atol=0.03)


@pytest.mark.parametrize("factor", [2, 5])
def test_decimation_matches_a_closed_form(factor):
    cycles = np.c_[[0.01, 0.25, 0.5, 0.9]] * np.arange(1003 * factor) / factor
    data, reach = np.sin(2 * np.pi * cycles + 1), resampling.DECIMATION_REACH
    expected = data[:, ::factor][:, reach:-reach] * np.c_[[1, 1, 0, 0]]
    assert_allclose(decimate_inner(data, factor), expected, atol=5e-5)


def test_no_artifact_is_news_only_if_one_was_promised(eeg):
    step = mb.GradientCleaner()
    assert_array_equal(step.stream(eeg, None).get_data(), eeg.get_data())
    assert not len(step.volumes_)
    assert not step.warnings_
    with pytest.warns(RuntimeWarning, match="No gradient artifact"):
        mb.GradientCleaner(tr=2.0).stream(eeg, 250.0)


def test_joined_recordings_are_resampled_apart(eeg):
    parts = [eeg.copy().crop(0, 10, False), eeg.copy().crop(20, 30, False)]
    parts[1].apply_function(lambda x: x + 0.01)
    raw = mne.concatenate_raws(parts)
    out = mb.GradientCleaner().stream(raw, 250.0)
    assert_allclose(out.get_data(), raw.get_data()[:, ::4], atol=1e-5)


def test_memory_holds_a_block_not_the_recording(tmp_path, monkeypatch):
    monkeypatch.setattr(blocks, "_BLOCK_VALUES", 1)
    monkeypatch.setattr(blocks, "_SINGLE_VALUES", 1)
    monkeypatch.setattr(resampling, "_SINGLE_VALUES", 1)
    noise = 1e-5 * np.random.default_rng(0).standard_normal((16, 360_000))
    eeg = mne.io.RawArray(noise, mne.create_info(16, 1000, "eeg"))
    raw = mb.simulation.add_gradient(eeg, clock_ppm=5, random_state=0)
    raw, peaks = on_disk(raw, tmp_path), []
    for part in (raw.copy().crop(0, 120), raw):
        tracemalloc.start()
        out = mb.GradientCleaner().stream(part, 100.0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.25 * noise[:, 120_000:].nbytes
    assert mb.metrics.snr(out, eeg.resample(100.0, method="polyphase")) > 13


@pytest.mark.parametrize("ratio", [1 / 20, 250 / 512, 250 / 600.615, 2.0])
@pytest.mark.parametrize("n_times", [700, 53_760, 61_440, 130_001])
def test_resampling_matches_a_closed_form(ratio, n_times):
    def signal(samples):
        cycles = min(ratio, 1) * np.array([[0.001], [0.1], [0.44]]) * samples
        return np.sin(2 * np.pi * cycles + 1) + 3

    data = signal(np.arange(n_times))
    if ratio < 1:  # just above the new Nyquist frequency, so it must go
        data[1] += np.sin(2 * np.pi * 0.505 * ratio * np.arange(n_times))
    out = np.full((3, round(n_times * ratio)), np.nan)
    resample_pieces(np.array_split(data, 7, axis=1), ratio, out)
    error = np.abs(out - signal(np.arange(out.shape[1]) / ratio))
    assert error[0].max() < 5e-3
    assert error[:, 300:-300].max(initial=0) < 1e-3


def test_simulated_artifact_is_as_described(eeg):
    settings = {"drift": 0, "n_movements": 0, "random_state": 0}
    raw = mb.simulation.add_gradient(eeg, **settings)
    artifact = raw.get_data() - eeg.get_data()
    assert_allclose(raw.annotations.onset, np.arange(9, 56, 2))
    assert not artifact[:, :5000].any()
    assert not artifact[:, 57300:].any()
    assert 3e-4 < artifact[:, 5000:57000].std() < 3e-3
    assert_allclose(artifact[:, 7000:9000], artifact[:, 47000:49000], atol=1e-9)
    assert np.abs(artifact[:, 7000:9000].mean(axis=1)).max() < 1e-5

    # After ten volumes, a clock that is 50 ppm fast has gained one sample.
    fast = mb.simulation.add_gradient(eeg, clock_ppm=50, **settings)
    fast = fast.get_data() - eeg.get_data()
    assert_allclose(fast[:, 7000:9000], fast[:, 27001:29001], atol=1e-9)
    with pytest.raises(ValueError, match="do not fit"):
        mb.simulation.add_gradient(eeg, tr=0.5)
