"""Movement and vibration: on the real recording, known truths, and a still head."""

import functools

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import mne_bcgica as mb
from mne_bcgica.metrics import snr
from mne_bcgica.pulse.model.subbands import Subbands
from tests.pulse import restless as scenes
from tests.pulse.restless import cleaned, marked, modelled, share_kept
from tests.pulse.scenes import plus, real_eeg
from tests.recordings import read


@functools.cache
def real():
    raw = scenes.real_scan()
    return raw, *cleaned(raw)


@functools.cache
def still():
    raw, truth = (x.crop(0, 70) for x in modelled(1))
    return raw, truth, *cleaned(raw)


def change_by(added, raw, before):
    return cleaned(plus(raw, added))[0].get_data() - before.get_data()


def test_real_vibration_falls_to_near_the_unscanned_level():
    raw, out, step = real()
    assert scenes.gamma_rise(cleaned(raw, motion=False)[0]) > 13
    assert 0 < scenes.gamma_rise(out) < 3.8
    assert 60 in step.vibration_


def test_real_movement_is_shrunk_and_marked():
    _, out, step = real()
    assert scenes.movement_size(out) < 1.7
    assert_allclose(step.motion_.onset, [27.5], atol=0.6)
    assert marked(out)[out.time_as_index([28.0, 29.0])].all()
    assert marked(out).mean() < 0.08


def test_the_brain_survives_in_the_real_recording():
    raw, out, _ = real()
    eeg, scanning = scenes.other_eeg(raw), scenes.still_scanning(raw)
    assert share_kept(eeg, change_by(eeg, raw, out)) > 0.92
    sources = scenes.gamma_sources(raw, 7, 45, seed=5)
    kept = [share_kept(x, change_by(x, raw, out), scanning) for x in sources]
    assert np.median(kept) > 0.69


@pytest.mark.parametrize(("kind", "least"), [("nods", 10.0), ("vibration", 13.0)])
def test_stored_restless_scenes(kind, least):
    raw, truth = scenes.restless(kind)
    out, step = cleaned(raw)
    assert snr(out, truth) > least
    assert marked(out).mean() < 0.03
    assert bool(len(step.motion_)) == (kind == "nods")


def test_everything_at_once_under_an_average_reference():
    nods = [14, 33, 52]
    pair = modelled(13, nods=nods, pump_db=10, vibration_db=13)
    raw, truth = (x.crop(0, 70).set_eeg_reference() for x in pair)
    out, step = cleaned(raw)
    assert snr(out, truth) > 5.2
    assert_allclose(step.motion_.onset + step.motion_.duration / 2, nods, atol=0.5)
    assert np.abs(out.get_data().mean(axis=0)).max() < 1e-11


def test_a_still_head_is_left_as_the_pulse_stage_leaves_it():
    raw, _, out, step = still()
    assert not step.motion_ and not len(step.vibration_)
    assert marked(out).mean() < 0.02
    assert_array_equal(out.get_data(), cleaned(raw, motion=False)[0].get_data())


@pytest.mark.parametrize(("kind", "channel"), [("blink", "Fpz"), ("spike", "C4")])
def test_blinks_and_spikes_keep_their_height(kind, channel):
    raw, before, _ = real()
    height, after = scenes.height_kept(raw, before, kind, channel)
    assert height > 0.9
    # One of them lies beside the movement, whose mark then takes it in.
    assert (marked(after) & ~marked(before)).mean() < 0.04


def test_large_slow_waves_of_the_brain_are_no_movements():
    raw, _, before = real()
    times = np.array([9, 14, 22, 35, 41, 47])
    lags = raw.times - times[:, None]
    waves = np.sin(2 * np.pi * 2 * lags) * np.exp(-0.5 * (lags / 0.25) ** 2)
    maps = scenes.dipole_maps(raw.info, len(times))
    maps /= np.abs(maps).max(axis=1, keepdims=True)
    step = cleaned(plus(raw, 300e-6 * maps.T @ waves))[1]
    assert_allclose(step.motion_.onset, before.motion_.onset, atol=0.3)


@pytest.mark.parametrize("freq", [24.0, 40.0])
def test_a_steady_response_is_no_pump(freq):
    raw, _, before, _ = still()
    wave = 10e-6 * np.sin(2 * np.pi * freq * raw.times)
    for pattern in scenes.dipole_maps(raw.info, 2, seed=int(freq)):
        added = np.outer(pattern, wave)
        assert share_kept(added, change_by(added, raw, before)) > 0.9


def test_a_popping_electrode_is_marked_on_its_channel():
    raw = still()[0].copy().crop(1)
    lag = raw.times - 30
    pop = 500e-6 * np.exp(-np.abs(lag) / 0.4) * (lag > 0)
    raw.apply_function(lambda x: x + pop, picks=[7])
    with pytest.warns(RuntimeWarning, match=f"pops in .*{raw.ch_names[7]}"):
        out = mb.BCGCleaner().fit_transform(raw)
    own = [note for note in out.annotations if raw.ch_names[7] in note["ch_names"]]
    assert [note["description"] for note in own] == ["BAD_motion"]
    assert own[0]["onset"] - raw.first_time == pytest.approx(29.75, abs=0.05)


def test_wire_loops_are_used_for_motion_too():
    truth = real_eeg(8, 4).crop(0, 60)
    raw = mb.simulation.add_pulse(
        truth, n_loops=4, nods=[20, 41], vibration_db=13, random_state=3
    )
    out, step = cleaned(raw)
    without = cleaned(raw.copy().pick(truth.ch_names))[0]
    assert snr(out.pick(truth.ch_names), truth) > snr(without, truth) + 1.3
    assert_allclose(step.motion_.onset + step.motion_.duration / 2, [20, 41], atol=0.5)
    assert snr(out, truth, (30, 100)) > snr(without, truth, (30, 100)) - 0.3


def test_wire_loops_take_the_pump_and_no_brain():
    truth = real_eeg(8, 4).crop(0, 60)
    raw = mb.simulation.add_pulse(truth, n_loops=4, pump_db=13, random_state=3)
    assert snr(cleaned(raw)[0].pick(truth.ch_names), truth, (30, 100)) > 11.5


def test_subbands_add_up_to_all_but_the_drift():
    times = np.arange(5000) / 250
    data = np.sin(2 * np.pi * np.outer([2.2, 10, 37.3, 110], times))
    subbands = Subbands(data, 250, np.ones(len(times), bool))
    for index, band in enumerate(subbands.signals):
        subbands.subtract(index, band.copy())
    assert_allclose(subbands.taken()[:, 750:-750], data[:, 750:-750], atol=0.01)


def spectrum_and_rank(data, sfreq):
    """The share of 30 to 100 Hz in each 10 Hz, and in the one and three first maps."""
    freqs, power = signal.welch(data, sfreq, nperseg=round(sfreq))
    bands = np.histogram(freqs, np.arange(30, 101, 10), weights=power.sum(axis=0))[0]
    values = np.linalg.eigvalsh(np.cov(scenes.in_band(data, sfreq, 30, 100)))[::-1]
    return bands / bands.sum(), np.cumsum(values)[[0, 2]] / values.sum()


def test_modelled_vibration_has_the_real_ones_spectrum_and_rank():
    raw = real()[0]
    left = cleaned(raw, motion=False)[0].get_data()[:, scenes.still_scanning(raw)]
    shaken, calm = (modelled(4, vibration_db=db)[0] for db in (13, -100))
    ours = spectrum_and_rank(shaken.get_data() - calm.get_data(), 250)
    for model, measured in zip(ours, spectrum_and_rank(left, 250), strict=True):
        assert_allclose(model, measured, atol=0.08)


def test_a_modelled_nod_has_the_real_movements_spectrum_and_rank():
    raw = real()[0]
    moved = cleaned(raw, motion=False)[0].get_data(tmin=27, tmax=31)
    nod = modelled(4, nods=[29])[0].get_data(tmin=27, tmax=31)
    nod -= modelled(4)[0].get_data(tmin=27, tmax=31)
    for data in (moved, nod):
        data, slow = (scenes.in_band(data, 250, 1, high) for high in (40, 8))
        values = np.linalg.eigvalsh(np.cov(data))
        assert slow.var() > 0.75 * data.var()
        assert values[-3:].sum() > 0.96 * values.sum()


def test_motion_must_be_true_or_false():
    with pytest.raises(ValueError, match="motion must be True or False"):
        mb.BCGCleaner(motion="on").fit(mb.simulation.simulate_eeg(5))


def test_the_verdict_names_the_movement_and_compares_with_rest(tmp_path):
    read(scenes.REAL).save(source := tmp_path / "in_raw.fif")
    outcome = mb.workflow.clean_file(source, tmp_path / "out_raw.fif")
    findings = " ".join(outcome.findings)
    assert "Head movements: 1, at 2" in findings
    assert "Scanning against" in findings and "gamma +" in findings
    assert "Bands that can be trusted" in findings
    assert "The artifact has lines at" in findings and "15.4" in findings
    assert any("BAD_motion" in text for text in outcome.warnings)
    written = mne.io.read_raw(outcome.output).annotations
    assert set(written.description) == {"BAD_motion"}


def test_a_movement_with_no_scan_around_it_is_still_trouble(tmp_path):
    read(scenes.REAL).crop(20).save(source := tmp_path / "in_raw.fif")
    outcome = mb.workflow.clean_file(source, tmp_path / "out_raw.fif")
    assert outcome.verdict != "No sign of trouble."
    assert any("The head moved" in text for text in outcome.warnings)
