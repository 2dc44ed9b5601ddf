import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_bcgica as mb
from mne_bcgica.simulation.scanner import simulate_ecg
from tests.pulse.scenes import constant_delay, hit_rate, scene, simulated
from tests.recordings import data_path, motor_eeg, read


def ecg_raw(data, name="ECG", sfreq=250):
    return mne.io.RawArray(data[None], mne.create_info([name], sfreq, "eeg"))


@pytest.mark.parametrize("markers", [True, False])
def test_real_ecg_after_gradient_correction(markers):
    raw = read("scanner/ecg-during-epi_raw.fif")
    if not markers:
        raw.set_annotations(None)
    listed = np.loadtxt(data_path("scanner/r-peaks_ecg-during-epi.txt"))
    found = mb.find_heartbeats(raw.apply(mb.GradientCleaner()))
    assert hit_rate(found, listed, 0.03) >= 0.99
    assert hit_rate(listed, found, 0.03) >= 0.98


@pytest.mark.parametrize("rate", [40, 70, 150])
@pytest.mark.parametrize(("sign", "name"), [(1, "ECG"), (-1, "ekg1")])
def test_ecg_with_large_t_waves_and_arrhythmia(rate, sign, name):
    beats = mb.simulation.simulate_beats(60, rate, arrhythmia=0.2, random_state=rate)
    ecg = simulate_ecg(np.arange(15_000) / 250, beats, 0)
    found = mb.find_heartbeats(ecg_raw(sign * ecg, name))
    assert hit_rate(found, beats, 0.01) >= 0.98
    assert abs(len(found) - len(beats)) <= 1


def test_ventricular_beats_have_another_shape():
    times = np.arange(15_000) / 250
    beats = mb.simulation.simulate_beats(60, random_state=0)
    odd = np.arange(5, len(beats) - 2, 9)
    beats[odd] -= 0.35
    ecg = simulate_ecg(times, np.delete(beats, odd), 0)
    ecg -= 1.3e-3 * np.exp(-0.5 * ((times[:, None] - beats[odd]) / 0.03) ** 2).sum(1)
    found = mb.find_heartbeats(ecg_raw(ecg))
    assert_allclose(found, beats, atol=0.03)


def test_eeg_alone_on_the_stored_scene():
    raw, _, beats = scene()
    found = mb.find_heartbeats(raw)
    assert hit_rate(found, beats, 0.05, constant_delay(found, beats)) >= 0.97
    assert abs(len(found) - len(beats)) <= 1


@pytest.mark.parametrize(
    ("rate", "arrhythmia", "ectopic"), [(40, 0.05, 0), (65, 0.25, 0.05), (150, 0.03, 0)]
)
def test_eeg_alone_at_any_pace(rate, arrhythmia, ectopic):
    beats = mb.simulation.simulate_beats(90, rate, arrhythmia, ectopic, random_state=1)
    found = mb.find_heartbeats(simulated(90, beats=beats)[0])
    delays = np.arange(0, 0.9, 0.01)
    assert max(hit_rate(found, beats, 0.05, delay) for delay in delays) >= 0.97
    assert abs(len(found) - len(beats)) <= 2


@pytest.mark.parametrize("name", ["Pulse Artifact/R", "qrs"])
def test_markers_are_taken_on_raw_times(name):
    raw, _, beats = simulated(30)
    raw.set_annotations(mne.Annotations(beats, 0, name)).crop(5)
    assert_allclose(mb.find_heartbeats(raw), beats[beats > 5] - 5, atol=1e-6)
    assert (
        constant_delay(mb.find_heartbeats(raw, ecg=False), beats[beats > 5] - 5) > 0.2
    )


def test_markers_that_stop_halfway_are_passed_over():
    raw, _, beats = simulated(40)
    raw.set_annotations(mne.Annotations(beats[:20], 0, "qrs"))
    assert mb.find_heartbeats(raw)[-1] > 38


@pytest.mark.parametrize("kind", ["flat", "noise", "mains"])
def test_dead_ecg_falls_back_on_the_eeg(kind):
    raw = simulated(40, sfreq=250)[0]
    expected = mb.find_heartbeats(raw)
    dead = {
        "flat": np.full(raw.n_times, 0.01),
        "noise": np.random.default_rng(0).normal(0, 1e-5, raw.n_times),
        "mains": 1e-3 * np.sin(2 * np.pi * 50 * raw.times),
    }
    raw.add_channels([ecg_raw(dead[kind])], force_update_info=True)
    with pytest.warns(RuntimeWarning, match="no heartbeat in ECG"):
        assert_allclose(mb.find_heartbeats(raw), expected)


def test_says_so_when_there_is_no_heartbeat():
    with pytest.warns(RuntimeWarning, match="[nN]o heartbeat"):
        assert len(mb.find_heartbeats(read("sleep/dead-ecg.bdf"))) == 0
    with pytest.warns(RuntimeWarning, match="electrical spike"):
        assert len(mb.find_heartbeats(motor_eeg())) == 0


def test_a_steady_stimulus_is_pointed_out():
    raw, _, beats = simulated(40)
    raw.set_annotations(mne.Annotations(beats, 0, "Stimulus/S  1"))
    with pytest.warns(RuntimeWarning, match="evoked response"):
        mb.find_heartbeats(raw)


def test_bad_input():
    raw = simulated(10)[0]
    with pytest.raises(ValueError, match="name of a channel"):
        mb.find_heartbeats(raw, ecg="EKG")
    with pytest.raises(ValueError, match="at least 5 s"):
        mb.find_heartbeats(raw.copy().crop(0, 2))
    with pytest.raises(TypeError, match="needs Raw"):
        mb.find_heartbeats(mne.make_fixed_length_epochs(raw))
