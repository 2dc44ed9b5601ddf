"""What repeats and is no pulse stays; a pulse that hides behind it is found."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mne_bcgica as mb
from mne_bcgica.metrics import snr
from tests.pulse import impostors
from tests.pulse.restless import real_scan
from tests.pulse.scenes import best_hit_rate, plus, real_beats, real_eeg, simulated
from tests.recordings import read


def assert_untouched(raw, step, reason="No pulse artifact"):
    with pytest.warns(RuntimeWarning) as caught:
        out = step.fit_transform(raw)
    assert any(reason in str(warning.message) for warning in caught)
    assert_array_equal(out.get_data(), raw.get_data())
    assert len(out.annotations) == len(raw.annotations)
    assert not step.changed_


def test_real_eeg_from_outside_comes_back_bit_for_bit():
    for _, raw in impostors.real_recordings():
        assert_untouched(raw.load_data(), mb.BCGCleaner())


@pytest.mark.parametrize("make", [mb.BCGCleaner, mb.AverageSubtraction, mb.BCGICA])
def test_steady_blinks_are_no_heartbeats(make):
    assert_untouched(read("blinks/frequent-blinks.edf"), make(), "It may be blinks")


@pytest.mark.parametrize("view", ["no names", "few channels", "average", "a minute"])
def test_steady_blinks_however_they_are_seen(view):
    raw = impostors.blinking()
    raw = {
        "no names": lambda: impostors.unnamed(raw),
        "few channels": lambda: raw.pick(raw.ch_names[::7]),
        "average": raw.set_eeg_reference,
        "a minute": lambda: raw.crop(30, 90),
    }[view]()
    assert_untouched(raw, mb.BCGCleaner())


@pytest.mark.parametrize("name", impostors.IMPOSTORS)
def test_other_things_that_repeat_are_no_heartbeats(name):
    raw = impostors.with_impostor(impostors.background(), name, seed=2)
    assert_untouched(raw, mb.BCGCleaner())


@pytest.mark.parametrize("ratio_db", [-3, 3])
def test_a_weak_pulse_among_real_blinks(ratio_db):
    truth = impostors.blinking()
    beats = real_beats(32, truth.duration)
    raw = mb.simulation.add_pulse(truth, beats, ratio_db=ratio_db, random_state=3)
    step = mb.BCGCleaner()
    out = step.fit_transform(raw)
    assert best_hit_rate(step.beats_, beats) > 0.97
    assert abs(len(step.beats_) - len(beats)) <= 2
    assert snr(out, truth) > 18.8


@pytest.mark.parametrize(
    "name", ["chewing", "tremor at 5 Hz", "spike-and-wave at 3 Hz"]
)
def test_a_weak_pulse_behind_something_larger(name):
    eeg = impostors.background()
    beats = real_beats(32, eeg.duration)
    pulse = mb.simulation.add_pulse(eeg, beats, ratio_db=0, random_state=2)
    raw = plus(impostors.with_impostor(eeg, name, 2), pulse[:][0] - eeg[:][0])
    assert best_hit_rate(mb.find_heartbeats(raw), beats) > 0.97


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("step", [1, 4, 10])
def test_the_real_pulse_is_taken_without_doubt(step):
    raw = real_scan()
    expected = mb.find_heartbeats(raw)
    found = mb.find_heartbeats(impostors.unnamed(raw.pick(raw.ch_names[::step])))
    assert best_hit_rate(found, expected) > 0.97


@pytest.mark.parametrize("jitter", [0, 0.2], ids=["pacemaker", "fibrillation"])
def test_an_unusual_rhythm_alone_does_not_rule_a_pulse_out(jitter):
    truth = real_eeg(4, step=3).crop(0, 70)
    beats = impostors.onsets(truth, np.random.default_rng(2), 0.8, jitter)
    raw = mb.simulation.add_pulse(truth, beats, ratio_db=3, random_state=2)
    assert best_hit_rate(mb.find_heartbeats(raw), beats) > 0.95


def test_given_beats_overrule_the_signs():
    truth = simulated(60)[1]
    rng = np.random.default_rng(0)
    raw = plus(truth, impostors.blinks(truth, rng))
    assert_untouched(raw, mb.BCGCleaner(), "give the beats")
    step = mb.BCGCleaner(impostors.onsets(truth, np.random.default_rng(0), 1.0, 0.1))
    assert snr(step.fit_transform(raw), truth) > snr(raw, truth) + 18
