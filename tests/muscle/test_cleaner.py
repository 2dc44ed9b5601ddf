"""MuscleCleaner against known truths, and on data that it should leave alone."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_bcgica as mb
from mne_bcgica.core.data import set_data
from mne_bcgica.muscle.stft import STFT
from mne_bcgica.simulation import add_muscle, simulate_eeg
from tests.muscle.scenes import (
    CLENCHES,
    add_noise_bursts,
    best_low_pass,
    clench_falls,
    real_clenches,
    score,
)
from tests.recordings import motor_eeg, read

MODELS = [lambda raw: add_muscle(raw, random_state=5)[0], add_noise_bursts]


def scene(duration=30, sfreq=250, names=None):
    truth = simulate_eeg(duration, sfreq, names, random_state=0)
    return truth, *add_muscle(truth, random_state=1)


def flags(raw, bursts):
    inside = np.zeros(raw.n_times, dtype=bool)
    for onset, duration in zip(bursts.onset, bursts.duration, strict=True):
        inside[slice(*raw.time_as_index([onset, onset + duration], True))] = True
    return inside


def gain(cleaned, noisy, truth):
    return score(cleaned, truth) - score(noisy, truth)


@pytest.mark.parametrize(("add", "least"), [(MODELS[0], 21.5), (MODELS[1], 28)])
def test_64_real_channels(add, least):
    truth = motor_eeg(4)
    assert score(mb.MuscleCleaner().fit_transform(add(truth)), truth) > least


@pytest.mark.parametrize("add", MODELS)
def test_two_real_channels_beat_a_low_pass(add):
    truth = motor_eeg(4).pick(["C3", "C4"])
    noisy = add(truth)
    cleaned = mb.MuscleCleaner().fit_transform(noisy)
    assert score(cleaned, truth) > best_low_pass(noisy, truth) + 5


@pytest.mark.parametrize("shift", [0.0, 0.05, 0.1, 0.15])
def test_every_real_clench_falls_wherever_the_frames_lie(shift):
    raw = read(CLENCHES).crop(shift)
    cleaned = mb.MuscleCleaner().fit_transform(raw)
    falls = clench_falls(raw, cleaned)
    assert len(falls) == 27
    assert falls.min() > 16
    assert "BAD_muscle" not in cleaned.annotations.description


def test_real_clenches_on_other_eeg():
    noisy, truth = real_clenches()
    assert score(mb.MuscleCleaner().fit_transform(noisy), truth) > 15.3


@pytest.mark.parametrize("centre", [10.0, 10.05, 10.1, 10.15])
def test_a_twitch_is_removed_and_a_spike_is_not(centre):
    truth, noisy, _ = scene()
    step = mb.MuscleCleaner().fit(noisy)
    lag = truth.times - centre
    noise = np.diff(np.random.default_rng(0).normal(size=truth.n_times + 1))
    twitch = 2e-4 * noise * (np.abs(lag) < 0.07)
    spike = 4e-4 * np.exp(-0.5 * (lag / 0.005) ** 2)
    kept = []
    for wave in (twitch, spike):
        raw = truth.copy().apply_function(lambda x, w=wave: x + w, picks=[4, 5, 6])
        left = step.transform(raw).get_data(5) - truth.get_data(5)
        kept.append(np.sum(left * wave) / np.sum(wave**2))
    assert kept[0] < 0.01
    assert kept[1] == pytest.approx(1)


def test_what_cannot_be_removed_is_marked(monkeypatch):
    truth = simulate_eeg(30, 250, random_state=0)
    data = truth.get_data()
    data[:, 2500:2750] += np.random.default_rng(0).normal(0, 1e-4, (len(data), 250))
    raw = mne.io.RawArray(data, truth.info)
    assert set(mb.MuscleCleaner().fit(raw).bursts_.description) == {"muscle"}
    # More muscles than the filter has room for, as on a dense net.
    monkeypatch.setattr("mne_bcgica.muscle.bursts._MOST_PATTERNS", 4)
    with pytest.warns(RuntimeWarning, match="could not remove the muscle at 9.8 s"):
        notes = mb.MuscleCleaner().fit_transform(raw).annotations
    bad = flags(raw, notes[notes.description == "BAD_muscle"])
    assert bad[2500:2750].all()
    assert bad.sum() < 400


@pytest.mark.filterwarnings("ignore:MuscleCleaner found no bursts")
@pytest.mark.parametrize("name", ["motor/S001R07.edf", "visual/visual_raw.fif"])
def test_real_alpha_is_kept(name):
    raw = read(name)
    cleaned = mb.MuscleCleaner().fit_transform(raw)
    assert score(cleaned, raw, (8, 13)) > 29
    notes = cleaned.annotations
    assert flags(raw, notes[notes.description == "BAD_muscle"]).mean() < 0.005


def test_rhythms_spikes_and_mains_are_no_bursts():
    raw = simulate_eeg(30, 250, random_state=0)
    times = raw.times
    extra = 2e-5 * np.sin(2 * np.pi * 40 * times) * np.exp(-(((times - 9) / 0.5) ** 2))
    extra += 2e-4 * np.exp(-(((times - 20) / 0.01) ** 2))
    extra += 2e-4 * np.sin(2 * np.pi * 50 * times + 1) + 1e-3 * times
    raw.apply_function(lambda x: x + extra)
    with pytest.warns(RuntimeWarning, match="no bursts"):
        assert_array_equal(mb.MuscleCleaner().fit_transform(raw)[:][0], raw[:][0])


@pytest.mark.parametrize("dated", [False, True])
def test_bursts_are_annotated_and_nothing_else_changes(dated):
    _, noisy, true_bursts = scene()
    noisy = mne.io.RawArray(noisy.get_data(), noisy.info, first_samp=1000)
    noisy.set_meas_date(1e9 if dated else None)
    step = mb.MuscleCleaner()
    cleaned = step.fit_transform(noisy)
    found, true = flags(noisy, step.bursts_), flags(noisy, true_bursts)
    assert found[true].mean() > 0.95
    assert found[~true].mean() < 0.2
    assert_array_equal(cleaned.get_data()[:, ~found], noisy.get_data()[:, ~found])
    assert_allclose(cleaned.annotations.onset, step.bursts_.onset + 4)


@pytest.mark.parametrize(("duration", "sfreq"), [(8, 250), (30, 100), (20, 2048)])
def test_other_lengths_and_rates(duration, sfreq):
    truth, noisy, _ = scene(duration, sfreq)
    cleaned = mb.MuscleCleaner().fit_transform(noisy)
    assert score(cleaned, truth, (1, 45)) > score(noisy, truth, (1, 45)) + 16


def test_epochs_and_a_fit_on_other_data():
    truth, noisy, _ = scene()
    step = mb.MuscleCleaner().fit(truth)
    assert not step.bursts_
    trials = [mne.make_fixed_length_epochs(x, 1, preload=True) for x in (noisy, truth)]
    assert gain(step.transform(trials[0]), *trials) > 19
    assert gain(mb.MuscleCleaner().fit_transform(trials[0]), *trials) > 19
    with pytest.raises(ValueError, match="fitted at 250 Hz"):
        step.transform(noisy.resample(200))


def test_rank_deficiency_flat_channels_and_dropouts():
    truth, noisy, _ = scene()
    for raw in (truth, noisy):
        data = raw.get_data()
        data[3], data[:, 5000:] = data[2], 0
        data[1:] -= data[1:].mean(axis=0)
        data[0] = 1e-5
        set_data(raw, np.arange(len(data)), data)
    cleaned = mb.MuscleCleaner().fit_transform(noisy)
    assert gain(cleaned, noisy, truth) > 18.5
    assert_allclose(cleaned.get_data()[1:].mean(axis=0), 0, atol=1e-9)


def test_mixed_sensor_types():
    truth, noisy, _ = scene()
    expected = mb.MuscleCleaner().fit_transform(noisy)
    names = noisy.ch_names[::2]
    noisy.set_channel_types(dict.fromkeys(names, "mag"), on_unit_change="ignore")
    noisy.apply_function(lambda x: x * 1e-8, names)
    cleaned = mb.MuscleCleaner().fit_transform(noisy)
    cleaned.apply_function(lambda x: x * 1e8, names)
    cleaned = mne.io.RawArray(cleaned.get_data(), truth.info)
    assert score(cleaned, truth) > score(expected, truth) - 1


def test_bad_spans_do_not_reach_the_rest():
    noisy = scene()[1].set_annotations(mne.Annotations(10, 2, "BAD_move"))
    expected = mb.MuscleCleaner().fit_transform(noisy)
    noisy[:, 2500:3000] = np.random.default_rng(0).normal(0, 0.1, (31, 500))
    cleaned = mb.MuscleCleaner().fit_transform(noisy)
    good = [x.get_data(reject_by_annotation="omit") for x in (cleaned, expected)]
    assert_allclose(*good, atol=1e-9)


@pytest.mark.parametrize("names", [None, ["Fp1", "Fp2", "Cz", "Oz"]])
def test_blinks_are_removed_only_if_asked(names):
    truth, noisy, _ = scene(60, names=names)
    lids = sum(np.exp(-(((truth.times - t) / 0.1) ** 2)) for t in range(2, 60, 4))
    forward = np.array([channel["loc"][1] for channel in truth.info["chs"]])
    blinks = 3e-4 * np.outer(np.exp((forward - forward.max()) / 0.06), lids)
    noisy.apply_function(lambda x: x + blinks, channel_wise=False)
    plain, step = mb.MuscleCleaner().fit_transform(noisy), mb.MuscleCleaner(ocular=True)
    cleaned = step.fit_transform(noisy)
    assert np.sum(step.bursts_.description == "ocular") == 15
    front = [x.copy().pick(["Fp1", "Fp2"]) for x in (cleaned, plain, truth)]
    assert score(*front[1:]) < -5
    assert gain(*front) > 19
    with pytest.warns(RuntimeWarning, match="no blinks"):
        step.fit(truth)


def test_real_blinks():
    raw = read("visual/visual_raw.fif")
    plain, cleaned = (mb.MuscleCleaner(ocular=x).fit_transform(raw) for x in (0, 1))
    assert score(cleaned, plain, (8, 13)) > 28
    peaks = [x.filter(1, 10).get_data([0]).max() for x in (plain, cleaned)]
    assert peaks[1] < 0.3 * peaks[0]


def test_frames_add_up_to_the_signal_without_its_slow_part():
    times = np.arange(1003) / 250
    data = np.sin(2 * np.pi * 40 * times)[None]
    frames = STFT.of([data], 250, 50, np.ones(1))
    spectra = frames.tensor.transpose(1, 0, 2)
    frames.subtract([data], np.arange(len(spectra)), spectra, np.eye(1))
    assert np.abs(data).max() < 0.06


@pytest.mark.parametrize(
    ("spoil", "settings", "message"),
    [
        (lambda raw: raw.pick([0]), {}, "2 or more"),
        (lambda raw: raw.crop(0, 1), {}, "two seconds"),
        (lambda raw: raw.resample(64), {}, "before you resample"),
        (lambda raw: raw.set_annotations(mne.Annotations(0, 5, "bad")), {}, "as bad"),
        (lambda raw: raw, {"threshold": 0.5}, "above 1"),
    ],
)
def test_bad_input(spoil, settings, message):
    with pytest.raises(ValueError, match=message):
        mb.MuscleCleaner(**settings).fit(spoil(simulate_eeg(5, random_state=0)))
