"""What all three pulse cleaners promise."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_bcgica as mb
from mne_bcgica.metrics import correlation, snr
from tests.pulse.scenes import plus, simulated
from tests.recordings import motor_eeg, read

every = pytest.mark.parametrize(
    "make",
    [mb.BCGCleaner, mb.AverageSubtraction, lambda **k: mb.BCGICA("sobi", **k)],
    ids=["best", "average", "ica"],
)


def assert_cleaned(make, out, truth):
    """Neither the input nor zeros pass this."""
    least = {mb.BCGCleaner: 0.88, mb.AverageSubtraction: 0.53}.get(make, 0.7)
    assert correlation(out, truth) > least


@every
@pytest.mark.parametrize(
    "name", ["motor", "visual/visual_raw.fif", "sleep/dead-ecg.bdf"]
)
def test_null_control_on_real_eeg(make, name):
    raw, step = motor_eeg() if name == "motor" else read(name), make()
    with pytest.warns(RuntimeWarning, match="No pulse artifact|no heartbeat in"):
        out = step.fit_transform(raw)
    assert_array_equal(out.get_data(), raw.get_data())
    assert not step.changed_
    assert "nothing was removed" in step.warnings_[-1]
    step.add_to_report(mne.Report())


@every
def test_null_control_with_true_beats_but_no_artifact(make):
    _, truth, beats = simulated(40)
    with pytest.warns(RuntimeWarning, match="repeats with the beats"):
        assert_array_equal(make(beats=beats).fit_transform(truth)[:][0], truth[:][0])


@every
def test_beats_as_times_events_or_annotations(make):
    raw, _, beats = simulated(35)
    samples = raw.time_as_index(beats, use_rounding=True)
    raw.set_annotations(mne.Annotations(samples / 200, 0, "Comment/heart")).crop(3)
    events = np.column_stack([samples, 0 * samples, 0 * samples + 1])
    expected = make(beats=samples / 200 - 3).fit_transform(raw).get_data()
    for form in (events, "heart", "Comment/heart"):
        step = make(beats=form)
        assert_allclose(step.fit_transform(raw)[:][0], expected, atol=1e-9)
        assert_allclose(step.beats_, samples[samples >= 600] / 200 - 3, atol=1e-6)
        assert step.changed_


@every
def test_refusals(make):
    raw, _, beats = simulated(20)
    with pytest.raises(ValueError, match="cannot be this recording's heartbeats"):
        raw.apply(make(beats=beats * 1000))
    with pytest.raises(ValueError, match="no marker named 'R'"):
        raw.apply(make(beats="R"))
    with pytest.raises(ValueError, match="needs a good EEG channel"):
        raw.pick([0]).rename_channels({"Fp1": "ECG"}).apply(make())
    scan = mb.simulation.simulate_scan(30, ch_names=["C3", "C4"], random_state=0)[0]
    with pytest.raises(ValueError, match="GradientCleaner"):
        scan.apply(make())


def test_epochs_are_told_what_to_do_first():
    epochs = mne.make_fixed_length_epochs(simulated(10)[0])
    with pytest.raises(TypeError, match="continuous recording first"):
        epochs.apply(mb.BCGCleaner())


@every
def test_other_channels_pass_through_and_take_no_part(make):
    raw, truth, _ = simulated(30)
    raw.rename_channels({"Fp1": "VEOG", "Fp2": "EEG EMG-Ref"})
    out = make().fit_transform(raw)
    assert_cleaned(make, out, truth)
    assert_array_equal(out.get_data([0, 1]), raw.get_data([0, 1]))
    alone = make().fit_transform(raw.copy().pick(raw.ch_names[2:]))
    assert_array_equal(out.get_data()[2:], alone.get_data())
    named = make(ecg="F3").fit_transform(raw)
    assert_array_equal(named.get_data("F3"), raw.get_data("F3"))
    picked = make(picks=raw.ch_names[4:]).fit_transform(raw)
    assert_array_equal(picked.get_data()[:4], raw.get_data()[:4])


@every
@pytest.mark.parametrize("fault", ["flat", "bridged", "noise", "average", "offsets"])
def test_untidy_channels(make, fault):
    raw, truth, _ = simulated(45, 20)
    tidy = snr(make().fit_transform(raw), truth)
    rng = np.random.default_rng(0)
    noise, offsets = rng.normal(0, 1e-3, raw.n_times), rng.normal(0, 0.02, (20, 1))
    for inst in (raw, truth):
        if fault == "average":
            inst.set_eeg_reference()
        elif fault == "offsets":
            inst[:, :] = inst.get_data() + offsets * (1 + inst.times / 500)
        else:
            inst[0, :] = {"flat": 0.0, "bridged": inst.get_data([1]), "noise": noise}[
                fault
            ]
    out = make().fit_transform(raw)
    assert snr(out, truth) > tidy - 2.5
    assert_cleaned(make, out, truth)
    if fault == "flat":
        assert np.abs(out.get_data([0])).max() < 1e-15
    if fault == "average":
        assert np.abs(out.get_data().mean(axis=0)).max() < 1e-12


@every
def test_bad_spans_do_not_bend_the_fit(make):
    raw, truth, _ = simulated(60)
    raw.annotations.append(20, 4, "BAD_movement")
    inside = (raw.times > 20) & (raw.times < 24)
    junk = np.random.default_rng(0).normal(0, 0.05, (16, raw.n_times)) * inside
    calm, spoilt = (make().fit_transform(x).crop(26) for x in (raw, plus(raw, junk)))
    assert snr(spoilt, truth.crop(26)) > snr(calm, truth) - 0.5
    assert_cleaned(make, spoilt, truth)


@every
def test_a_change_of_offset_at_a_join_does_not_spread(make):
    raw, truth, _ = simulated(50)
    first, second = raw.copy().crop(0, 24.995), raw.copy().crop(25)
    offsets = np.random.default_rng(0).normal(0, 2e-3, (16, 1))
    outputs = [
        make().fit_transform(mne.concatenate_raws([first.copy(), part])).get_data()
        for part in (second, plus(second, offsets))
    ]
    assert_cleaned(make, outputs[0], truth.get_data())
    for half in np.split(outputs[1] - outputs[0], 2, axis=1):
        assert half.std(axis=1).max() < 1e-7


@every
def test_report_shows_a_known_signal(make):
    raw, report, step = simulated(45)[0], mne.Report(), make()
    raw.apply(step, report=report)
    page = "".join(report.html)
    for title in ("known signal", "Beat intervals", "Autocorrelation", "INPS"):
        assert title in page
    assert (
        step.quality_checks().shares[0] > 0.5 > 0.05 > step.quality_checks().shares[1]
    )


def test_checks_tell_a_good_cleaner_from_a_poor_one():
    raw = simulated(60, 31)[0]
    steps = mb.BCGCleaner(), mb.AverageSubtraction(), mb.BCGICA("sobi", "remove", 30)
    best, average, greedy = (step for step in steps if step.fit_transform(raw))
    assert min(best.quality_checks().kept) > 0.85
    assert max(greedy.quality_checks().kept) < 0.3
    assert (
        max(best.quality_checks().locked_left)
        < 0.15
        < 0.4
        < max(average.quality_checks().locked_left)
    )
