"""A steady response at a multiple of 1/TR is kept, or else warned of."""

import mne
import numpy as np
import pytest

import mne_bcgica as mb
from mne_bcgica.simulation import add_gradient
from tests import recordings
from tests.gradient.measures import (
    REAL_EEG,
    REAL_EEG_TR,
    flicker_response,
    plus,
    share_kept,
)
from tests.gradient.models import add_artifact

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
NONE = {"kept": [], "weakened": []}


def sine(raw, freq, size=5e-6):
    return size * np.sin(2 * np.pi * freq * raw.times + 1) * np.ones((4, 1))


@pytest.mark.parametrize("freqs", [[10], [12], [15, 30], [20]])
def test_kept_between_the_lines_of_the_artifact(scan, freqs):
    share, step = share_kept(scan, sum(sine(scan, freq) for freq in freqs))
    assert share == pytest.approx(1, abs=0.05)
    assert step.responses_ == {"kept": freqs, "weakened": []}
    assert not step.warnings_


@pytest.mark.parametrize(("harmonic", "least"), [(20, 0.95), (23, 0.95), (49, 0.88)])
def test_kept_in_the_real_recording(harmonic, least):
    raw = recordings.read(REAL_EEG).crop(0, 19.8)
    share, step = share_kept(raw, flicker_response(raw, harmonic / REAL_EEG_TR))
    assert least < share < 1.05
    assert not step.responses_["weakened"]


def test_kept_beside_a_slice_harmonic():
    eeg = recordings.motor_eeg().pick(range(0, 64, 4)).crop(0, 90).resample(500)
    raw = add_gradient(eeg, amplitude=2e-3, random_state=0)
    assert share_kept(raw, flicker_response(raw, 16.0))[0] > 0.9


def test_warns_at_a_slice_harmonic_if_it_goes_on_outside_the_scan(scan, tmp_path):
    step = mb.GradientCleaner()
    with pytest.warns(RuntimeWarning, match="steady response at 16.5 Hz"):
        step.stream(plus(scan, sine(scan, 16.5)), 250.0)
    assert step.responses_ == {"kept": [], "weakened": [16.5]}
    assert 16.5 in step.lines_
    step.save(tmp_path / "step.h5")
    loaded = mb.read_transformer(tmp_path / "step.h5")
    assert loaded.responses_ == step.responses_
    assert loaded.lines_.tolist() == step.lines_.tolist()


def test_warns_at_a_slice_harmonic_of_the_real_recording():
    raw = recordings.read(REAL_EEG)
    step = mb.GradientCleaner(verbose="error")
    step.fit_transform(plus(raw, flicker_response(raw, 60 / REAL_EEG_TR, 2e-6)))
    assert step.responses_["weakened"] == [30.8]


def test_warns_at_a_slice_harmonic_if_it_has_a_map_of_its_own():
    eeg = mb.simulation.simulate_eeg(40.0, 500.0, random_state=0)
    raw = add_gradient(eeg, n_slices=24, start=0.5, random_state=0)
    with pytest.warns(RuntimeWarning, match="steady response at 12 Hz"):
        mb.GradientCleaner().fit_transform(plus(raw, flicker_response(raw, 12.0)))


def test_warns_where_the_artifact_has_a_line_at_every_harmonic(eeg):
    raw = add_artifact(eeg, "noise", 5 + 2 * np.arange(26), 2)
    with pytest.warns(RuntimeWarning, match="steady response at 12 Hz"):
        mb.GradientCleaner().fit_transform(plus(raw, sine(raw, 12, 1e-5)))


def test_lines_are_those_of_the_artifact(eeg):
    step = mb.GradientCleaner()
    step.fit_transform(add_artifact(eeg, "tones", 5 + 2 * np.arange(26), 2))
    assert step.lines_.tolist() == [15, 30, 45]


@pytest.mark.parametrize("name", [REAL_EEG, "scenes/scan.vhdr"])
def test_null_control_on_recordings(name):
    step = mb.GradientCleaner(verbose="error")
    step.fit_transform(recordings.read(name))
    assert step.responses_ == NONE


@pytest.mark.parametrize("seed", range(6))
def test_null_control_with_a_pulse(seed):
    names = mne.channels.make_standard_montage("biosemi16").ch_names
    eeg = mb.simulation.simulate_eeg(50.0, 500.0, names, random_state=seed)
    beats = mb.simulation.simulate_beats(50.0, random_state=seed)
    raw = add_gradient(
        mb.simulation.add_pulse(eeg, beats, random_state=seed),
        n_slices=24 + 3 * seed,
        gap=0.06 * (seed % 2),
        clock_ppm=10 * (seed % 3),
        random_state=seed,
    )
    step = mb.GradientCleaner()
    step.fit_transform(raw)
    assert step.responses_ == NONE
