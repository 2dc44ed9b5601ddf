"""BayesDenoiser on Raw: what it removes, what it keeps, and what each part is worth."""

from functools import cache

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter
from scipy.stats import ttest_ind

import mne_bcgica as mb
from mne_bcgica.bayes.continuous import denoising
from mne_bcgica.bayes.continuous.models import Spectra, fit_autoregressions
from mne_bcgica.bayes.continuous.windows import cover
from mne_bcgica.bayes.smoothers.kalman import Splitting
from tests.bayes import ongoing
from tests.bayes.models import NOISE, SIGNAL, draw
from tests.bayes.ongoing import band_snr, fall
from tests.recordings import motor_eeg, read


def steady(**settings):
    return mb.BayesDenoiser(model="stationary", **settings)


@cache
def _helmet():
    info = ongoing.neuromag(200.0)
    raw, truth = mb.simulation.simulate_meg(12.0, info, interferer=10, random_state=0)
    step = steady()
    return raw, truth, step, step.fit_transform(raw)


def helmet():
    raw, truth, step, out = _helmet()
    return raw.copy(), truth.copy(), step, out.copy()


def eeg(seconds=30.0, n_channels=16):
    return (
        motor_eeg()
        .crop(0, seconds)
        .pick(range(0, 4 * n_channels, 4))
        .set_annotations(None)
    )


def test_beats_tsss_and_a_low_pass():
    raw, truth, _, out = helmet()
    assert band_snr(out, truth) > max(ongoing.best_tsss(raw, truth, [0.9])[1] + 2, 11)


def test_the_multipoles_and_the_temporal_projection_earn_their_place():
    raw, truth, step, out = helmet()
    assert band_snr(steady(space="components").fit_transform(raw), truth) < 0
    with ongoing.without_projection():
        assert band_snr(step.transform(raw), truth) < band_snr(out, truth) - 6


def test_the_particles_keep_the_height_of_spikes():
    raw, truth = ongoing.spikes_in_few_sensors()
    fixed, followed = (
        step.fit_transform(raw) for step in (steady(), mb.BayesDenoiser())
    )
    assert ongoing.spike_heights(followed, truth) > 0.8
    assert ongoing.spike_heights(fixed, truth) < 0.5


def test_the_particles_do_no_harm_to_a_steady_brain():
    raw, truth = mb.simulation.simulate_meg(
        10.0, ongoing.neuromag(200.0), bursts=0, room=0, random_state=0
    )
    raw, truth = raw.pick(range(0, 36, 3)), truth.pick(range(0, 36, 3))
    fixed, followed = (
        step.fit_transform(raw) for step in (steady(), mb.BayesDenoiser())
    )
    assert band_snr(followed, truth) > band_snr(fixed, truth) - 0.1


@pytest.mark.parametrize("place", [(0.05, -0.03, 0.085), (0.03, -0.05, 0.0)])
def test_a_source_in_the_brain_ten_times_the_rest_is_kept(place):
    raw, truth, *_ = helmet()
    ongoing.add_dipole(raw, truth, place, 10)
    assert band_snr(steady().fit_transform(raw), truth) > 21


@pytest.mark.parametrize("name", ["kit.con", "ctf-grade3_raw.fif"])
def test_other_helmets_lose_no_brain_and_an_interferer_goes(name):
    info = ongoing.at_rate(read(f"meg/{name}").info, 200.0)
    raw, truth = mb.simulation.simulate_meg(
        12.0, info, room=0, interferer=10, random_state=0
    )
    assert band_snr(steady().fit_transform(raw), truth) > 19.5


def test_parts_add_up_and_are_what_they_are_called():
    raw, truth, step, out = helmet()
    parts = {name: part.get_data() for name, part in step.decompose(raw).items()}
    assert list(parts) == list(denoising.PARTS)
    assert_allclose(sum(parts.values()), raw.get_data(), 0, 1e-22)
    assert_allclose(parts["signal"], out.get_data(), 0, 1e-22)
    mags = mne.pick_types(raw.info, meg="mag")
    assert parts["interference"][mags].std() > 10 * truth.get_data(mags).std()
    assert 0.7 < np.median(parts["sensor"][mags].std(axis=1)) / 30e-15 < 1.2


def test_the_rank_is_true_and_a_beamformer_finds_the_source(tmp_path):
    raw, truth, *_ = helmet()
    place = np.array([0.04, 0.02, 0.08])
    ongoing.add_dipole(raw, truth, place, 0.7, start=6.0)
    raw.info["bads"] = [raw.ch_names[5]]
    raw.add_proj(mne.compute_proj_raw(raw, n_grad=0, n_mag=1)).apply_proj()
    out = steady().fit_transform(raw)
    assert_allclose(
        out.copy().add_proj(out.info["projs"]).apply_proj()[:][0], out[:][0], 0, 1e-20
    )
    out.save(tmp_path / "out_raw.fif")
    saved = mne.io.read_info(tmp_path / "out_raw.fif")
    assert mne.compute_rank(out) == mne.compute_rank(out, "info", info=saved)
    sphere = mne.make_sphere_model(ongoing.ORIGIN, None)
    grid = place + 0.01 * (np.indices((5, 5, 3)).reshape(3, -1).T - 2)
    space = mne.setup_volume_source_space(pos={"rr": grid, "nn": np.ones_like(grid)})
    forward = mne.make_forward_solution(out.info, None, space, sphere)
    before, after = (mne.compute_raw_covariance(out, t, t + 5.5) for t in (0.2, 6.2))
    filters = mne.beamformer.make_lcmv(
        out.info,
        forward,
        after,
        noise_cov=before,
        pick_ori="max-power",
        reduce_rank=True,
    )
    power = mne.beamformer.apply_lcmv_cov(after, filters).data
    assert np.linalg.norm(grid[power.argmax()] - place) < 0.011


def test_a_failed_chain_restores_the_header():
    raw, _, step, _ = helmet()
    with pytest.raises(ValueError):
        raw.apply(step, mb.BayesDenoiser(space="sss"))
    assert not raw.info["proc_history"]


def test_saved_step_plot_and_other_kinds(tmp_path):
    raw, _, step, out = helmet()
    step.save(tmp_path / "step.h5")
    read_back = mb.read_transformer(tmp_path / "step.h5")
    assert_allclose(read_back.transform(raw).get_data(), out.get_data(), 0, 1e-20)
    assert len(read_back.plot(show=False).axes) > 5
    assert "multipole" in step.methods_paragraph()
    with pytest.raises(TypeError, match="fitted on Raw takes Raw"):
        step.transform(mne.make_fixed_length_epochs(raw, preload=True))
    with pytest.raises(TypeError, match="needs trials"):
        step.credible_interval(raw)
    with pytest.raises(ValueError, match="same projectors"):
        step.transform(raw.add_proj(mne.compute_proj_raw(raw)).apply_proj())


@pytest.mark.parametrize(
    ("name", "space"),
    [
        ("kit.con", "sss"),
        ("ctf-grade3_raw.fif", "sss"),
        ("maxfiltered_raw.fif", "components"),
    ],
)
def test_real_helmets(name, space):
    raw, step = read(f"meg/{name}"), steady()
    raw.crop(0, 0.249 if "ctf" in name else None)  # its two trials do not join up
    out = step.fit_transform(raw)
    assert step.space_ == space
    assert mne.compute_rank(out) == mne.compute_rank(out, "info")
    left = mne.pick_types(raw.info, ref_meg=True, stim=True, exclude=())
    assert_array_equal(out.get_data()[left], raw.get_data()[left])
    assert (
        band_snr(
            *(
                x.copy().pick(mne.pick_types(x.info, meg=True, ref_meg=False))
                for x in (out, raw)
            ),
            (4, 30),
        )
        > 11
    )
    if space == "sss":
        trials = mne.make_fixed_length_epochs(raw, 0.24, preload=True).shift_time(-0.12)
        assert steady(space="sss", share=None).fit(trials[:2]).space_ == "sss"
    else:
        with pytest.raises(ValueError, match=r'MaxFilter\. Use space="auto"'):
            steady(space="sss").fit(raw)


def test_the_real_empty_room_is_quieter_than_after_maxwell_filter():
    raw = read("meg/empty-room_raw.fif", allow_maxshield="yes").pick("meg")
    ours, theirs = steady().fit_transform(raw), ongoing.sss_of_empty_room(raw)
    for kind in ("mag", "grad"):
        assert ongoing.level(ours, kind) < 0.4 * ongoing.level(theirs, kind)


def test_real_drift_and_mains_go_and_eeg_stays():
    for raw, line in (read("meg/three-channel_raw.fif").pick("meg"), 50), (eeg(60), 60):
        out = steady().fit_transform(raw)
        assert fall(raw, out, 0.05, 0.3).min() > 25
        assert np.median(fall(raw, out, line - 0.25, line + 0.25)) > 25
    assert band_snr(out, raw, (2, 30)) > 34


def test_an_empty_room_gives_the_colour_of_the_noise():
    raw = read("meg/three-channel_raw.fif").pick("grad")
    room, noisy = raw.copy().crop(0, 40), raw.crop(40)
    truth = noisy.copy()
    truth[:] = 1e-12 * np.sin(2 * np.pi * 23 * noisy.times + [[0], [1]])
    noisy[:] = noisy.get_data() + truth.get_data()
    blind, told = (steady(noise=n).fit_transform(noisy) for n in (None, room))
    assert band_snr(told, truth) > band_snr(blind, truth) + 6
    with pytest.raises(ValueError, match="noise recording is at 500 Hz"):
        steady(noise=room.resample(500)).fit(noisy)


def test_an_empty_room_under_a_helmet():
    raw, truth, _, out = helmet()
    room, brain = mb.simulation.simulate_meg(
        12.0, ongoing.neuromag(200.0), random_state=1
    )
    room[:] = room.get_data() - brain.get_data()
    assert (
        band_snr(steady(noise=room).fit_transform(raw), truth)
        > band_snr(out, truth) - 1
    )


def test_a_sensors_jumps_go_but_the_brains_spikes_stay():
    raw = eeg()
    step = steady().fit(raw)
    expected, jumped, spiked = step.transform(raw).get_data(), raw.copy(), raw.copy()
    jumped._data[3, 1000:] += 2e-3
    jumped._data[7, 3000] -= 1e-3
    assert np.abs(step.transform(jumped).get_data() - expected).max() < 60e-6
    found = {(name, round(160 * time)) for name, time in step._findings_[0].jumps}
    assert (raw.ch_names[3], 1000) in found and len(found) == 2
    spiked._data[3] += 1e-3 * np.exp(-0.5 * ((raw.times - 10) / 0.01) ** 2)
    assert (step.transform(spiked).get_data() - expected)[3].max() > 0.9e-3


def test_unmarked_faulty_sensors_are_told_by_the_others():
    raw, truth, *_ = helmet()
    raw._data[62] += 5e-12 * np.random.default_rng(0).standard_normal(raw.n_times)
    raw._data[30, 1500:] += 3e-9
    out = steady().fit_transform(raw)
    assert band_snr(out.pick([30, 62]), truth.pick([30, 62])) > 10


def test_random_events_give_no_more_findings_than_chance():
    out = mb.BayesDenoiser(n_particles=16).fit_transform(eeg(120.0, 8)).get_data()
    rng, found = np.random.default_rng(0), []
    for _ in range(200):
        onsets = rng.choice(np.arange(40, 19000, 160), 60, replace=False)
        responses = out[:, onsets + 48] - out[:, onsets - 16]
        found.append(ttest_ind(*np.hsplit(responses, 2), axis=1).pvalue < 0.05)
    assert 0.02 < np.mean(found) < 0.08


def test_windows_leave_no_seams(monkeypatch):
    raw = eeg(40.0, 4)
    raw[:] = raw.get_data() + 0.01 * (1 + np.sin(0.3 * raw.times))
    step = steady().fit(raw)
    pieced = step.transform(raw).get_data()
    monkeypatch.setattr(denoising, "WINDOW", 100.0)
    whole = step.transform(raw).get_data()
    assert np.abs(pieced - whole).max() < 0.05 * whole.std()


@given(st.integers(1, 3000), st.integers(0, 20), st.integers(1, 30))
def test_weights_add_up_to_one(n_times, margin, fade):
    total = np.zeros(7 + n_times)
    for window in cover(7, 7 + n_times, 400, margin, fade):
        assert window.start >= 7 and window.stop <= len(total)
        total[window.used] += window.weights
    assert_allclose(total[7:], 1)


@pytest.mark.parametrize("kind", ["join", "zeros", "wild"])
def test_joins_and_bad_spans_do_not_ring(kind):
    raw = eeg(20.0, 9)
    expected = steady().fit_transform(raw).get_data()
    raw[:] = raw.get_data() + 0.02
    if kind == "join":
        raw[:, 1600:] = raw.get_data(start=1600) - 0.05
        raw.annotations.append(10.0, 0.0, "EDGE boundary")
    else:
        noise = np.random.default_rng(0).standard_normal((9, 160))
        raw[:, 1600:1760] = 0.1 * noise * (kind == "wild")
        raw.annotations.append(10.0, 1.0, "BAD_span")
    error = np.abs(steady().fit_transform(raw).get_data() - expected)
    assert error[:, np.r_[:1600, 1760:3200]].max() < 150e-6
    assert error[:, np.r_[:1300, 2100:3200]].max() < 15e-6


@pytest.mark.parametrize("space", ["channels", "components"])
def test_an_average_reference_and_the_rank_are_kept(space):
    out = steady(space=space).fit_transform(eeg(10.0).set_eeg_reference())
    assert np.abs(out.get_data().mean(axis=0)).max() < 1e-15
    assert mne.compute_rank(out) == {"eeg": 15}


def test_low_passed_data_keep_their_band_and_fmax_cuts_it():
    raw = eeg().filter(None, 35)
    assert band_snr(steady().fit_transform(raw), raw, (2, 30)) > 25
    assert fall(raw, steady(fmax=15).fit_transform(raw), 25, 30).min() > 70


def test_flat_short_and_bad_recordings():
    raw = eeg(5.0, 3)
    raw[1, :] = 0.0
    with pytest.warns(RuntimeWarning, match="Flat channels"):
        assert not steady().fit_transform(raw).get_data()[1].any()
    with pytest.raises(ValueError, match="too short"):
        steady().fit(raw.copy().crop(0, 0.1))
    with pytest.raises(ValueError, match="all marked as bad"):
        steady().fit(raw.set_annotations(mne.Annotations(0, raw.duration, "BAD")))


def test_parts_are_those_of_the_full_smoother():
    model = NOISE.state_space(np.full(60, 0.3), SIGNAL)
    data = draw(model, 3)[0]
    blocks = model.smooth(data, all_parts=True).parts
    groups = np.arange(len(blocks)) % 2
    expected = [blocks[groups == group].sum(axis=0) for group in (0, 1)]
    assert_allclose(Splitting(model, data, groups).on_cpu(1), expected, 1e-8, 1e-9)


def test_an_autoregression_is_recovered_from_under_white_noise():
    shocks, white = np.random.default_rng(0).standard_normal((2, 1, 100_000))
    data = lfilter([1], [1, -1.6, 0.8], shocks) + 2 * white
    power = Spectra.of([data], 100.0, 400).power
    (model,), _ = fit_autoregressions(power, np.array([[4.0]]), 2)
    assert_allclose([*model.block()[0], model.variance], [1.6, -0.8, 1], atol=0.2)


def test_taking_slow_responses_warns_where_there_are_events():
    raw = read("visual/visual_raw.fif").pick(range(2, 6)).crop(0, 40)
    step = mb.BayesDenoiser(model="stationary")
    with pytest.warns(RuntimeWarning, match="shrinks and bends slow responses"):
        step.fit_transform(raw)
    step.fit_transform(raw.set_annotations(None))
    assert not step.warnings_
