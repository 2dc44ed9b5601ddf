import mne
import numpy as np
import pytest
from scipy.signal.windows import tukey

import mne_bcgica as mb
from mne_bcgica.metrics import correlation, snr
from tests.pulse.scenes import NINE, add_wavelets, brain_kept, plus, scene, simulated


def clean(raw, **settings):
    return mb.BCGCleaner(**settings).fit_transform(raw)


def test_stored_scene_with_no_ecg():
    raw, truth, _ = scene()
    out = clean(raw)
    assert snr(out, truth) >= 15.8
    assert correlation(out, truth) >= 0.98


@pytest.mark.parametrize(
    ("names", "seconds", "lead"), [(NINE, 60, 4.5), (["C3"], 124, 5)]
)
def test_few_channels_against_the_others(names, seconds, lead):
    raw, truth, beats = scene()
    raw, truth = (inst.pick(names).crop(0, seconds) for inst in (raw, truth))
    beats = beats[beats < seconds]
    others = [
        mne.preprocessing.apply_pca_obs(raw, names, qrs_times=beats, n_components=1),
        mb.AverageSubtraction(beats).fit_transform(raw),
        mb.BCGICA().fit_transform(raw),
    ]
    assert snr(clean(raw), truth) >= max(snr(other, truth) for other in others) + lead


def test_the_brain_is_kept():
    kept = brain_kept()
    assert kept["evoked correlation"] >= 0.99
    assert abs(kept["evoked size"] - 1) <= 0.03
    assert kept["alpha change, worst channel (dB)"] <= 0.5
    assert kept["spike height, worst site"] >= 0.9


def test_another_artifact_model():
    _, truth, beats = simulated(90, 31)
    raw = add_wavelets(truth, beats)
    assert snr(clean(raw), truth) > 12.9


@pytest.mark.parametrize("sfreq", [64, 128, 512, 1000])
def test_sampling_rates(sfreq):
    raw, truth, _ = simulated(50, 20, sfreq=sfreq)
    assert snr(clean(raw), truth) > 10


@pytest.mark.parametrize("into_beat", [-0.1, 0.15, 0.3, 0.45, 0.6])
def test_beats_cut_off_by_the_ends(into_beat):
    raw, truth, beats = simulated(60, 20)
    raw, truth = (
        x.crop(beats[2] + into_beat, beats[-3] + into_beat) for x in (raw, truth)
    )
    error = (clean(raw).get_data() - truth.get_data()) ** 2
    for end in (error[:, :160], error[:, -160:]):
        assert end.mean() < 0.5 * truth.get_data().var()


@pytest.mark.parametrize(("freq", "size"), [(50, 3e-3), (31.8, 1e-3)])
def test_a_strong_line_does_not_spread_to_the_eeg(freq, size):
    raw, truth, _ = simulated(50, 20, sfreq=250)
    wave = np.sin(2 * np.pi * freq * raw.times) * tukey(raw.n_times, 0.1)
    line = size * np.outer(np.linspace(-1, 2, 20), wave)
    assert snr(clean(plus(raw, line), motion=False), truth, (1, 15)) > 9


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_single_precision_holds_in_any_unit(unit):
    raw = simulated(30, 20)[0].filter(None, 15)  # some bands are nearly empty
    expected = clean(raw, motion=False).get_data()
    raw[:, :] = raw.get_data() * unit
    assert snr(clean(raw, motion=False).get_data() / unit, expected) > 60
    assert expected.std() < 0.4 * raw.get_data().std() / unit


def test_beats_missing_from_the_list_are_cleaned_too():
    raw, truth, beats = simulated(60)
    gappy = np.delete(beats, [0, 7, 20, 33, -1])
    assert snr(clean(raw, beats=gappy), truth) > snr(clean(raw), truth) - 0.5 > 8


def test_follows_a_long_recording_through_movements():
    raw, truth, _ = simulated(500, 31, sfreq=100, movements=[130, 300], drift=0.3)
    out = clean(raw)
    for start in range(0, 480, 40):
        assert snr(*(x.copy().crop(start, start + 40) for x in (out, truth))) > 11


def test_joined_recordings_of_which_one_is_from_outside():
    (raw, truth, _), outside = simulated(80), simulated(45, seed=1)[1]
    joined = mne.concatenate_raws([outside.copy(), raw])
    with pytest.warns(RuntimeWarning, match="from 0 to 45 s|has no heartbeats"):
        out = clean(joined).get_data()
    np.testing.assert_array_equal(out[:, : outside.n_times], outside.get_data())
    assert snr(out[:, outside.n_times :], truth.get_data(), sfreq=200) > 9.5


@pytest.mark.parametrize("kind", ["blinks", "burst", "nod"])
def test_large_events_stay_and_do_not_bend_the_fit(kind):
    raw, truth, _ = simulated(90, 24)
    rng = np.random.default_rng(0)
    if kind == "blinks":
        forward = np.array([channel["loc"][1] for channel in raw.info["chs"]])
        wave = np.exp(
            -0.5 * ((raw.times[:, None] - rng.uniform(2, 88, 12)) / 0.08) ** 2
        )
        events = 3e-4 * np.outer(np.exp((forward - forward.max()) / 0.04), wave.sum(1))
    else:  # a nod has the pulse's own patterns, and stays only with motion=False
        artifact = raw.get_data() - truth.get_data()
        patterns = np.linalg.svd(artifact[:, ::9], full_matrices=False)[0][:, :2] * 5
        patterns = patterns if kind == "nod" else rng.normal(size=(24, 2))
        waves = mne.filter.filter_data(rng.normal(size=(2, raw.n_times)), 200, 1, 8)
        events = 2e-3 * patterns @ waves * np.exp(-0.5 * ((raw.times - 40) / 0.6) ** 2)
    left = clean(plus(raw, events), motion=kind != "nod").get_data() - truth.get_data()
    assert np.sum(left * events) / np.sum(events**2) > 0.9
    later = (
        (left - events + truth.get_data())[:, 45 * 200 :],
        truth.get_data(start=45 * 200),
    )
    undisturbed = snr(clean(raw).crop(45), truth.copy().crop(45))
    assert snr(*later, sfreq=200) > undisturbed - 1 > 10.5


def test_carbon_wire_loops_remove_motion_that_is_no_heartbeat():
    raw, truth, _ = simulated(90, 8, n_loops=6)
    rng = np.random.default_rng(0)
    motion = mne.filter.filter_data(rng.normal(0, 6e-5, (2, raw.n_times)), 200, 2, 30)
    sensed = rng.normal(size=(14, 2)) @ motion
    sensed[:8] = np.roll(sensed[:8], 3, axis=1)  # the EEG lags by 15 ms
    lying_still = snr(clean(raw.copy().pick("eeg")), truth)
    raw = plus(raw, sensed)
    out = clean(raw)
    assert snr(out, truth) > snr(clean(raw.copy().pick("eeg")), truth) + 17
    assert snr(out, truth) > lying_still - 1 > 6
    np.testing.assert_array_equal(out.get_data("misc"), raw.get_data("misc"))
