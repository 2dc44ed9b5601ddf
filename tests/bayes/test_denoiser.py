"""BayesDenoiser's interface, on small simulated data."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import mne_bcgica as mb
from mne_bcgica.core import limits
from mne_bcgica.simulation import add_responses
from tests.bayes.scenes import level, snr, with_data


def noise_parts(n_trials=24, sfreq=400.0, tmin=-0.4, seconds=1.0, seed=0):
    rng = np.random.default_rng(seed)
    shape = n_trials, 3, round(seconds * sfreq)
    times, phases = np.arange(shape[2]) / sfreq, 7 * rng.random((3, *shape[:2], 1))
    mains = np.sin(100 * np.pi * times + phases[1]) + np.sin(
        300 * np.pi * times + phases[2]
    )
    parts = {
        "drift": 30 * np.sin(1.5 * times + phases[0]),
        "mains": 10 * mains,
        "background": lfilter([0.2], [1, -1.8, 0.85], rng.standard_normal(shape)),
        "sensor": rng.standard_normal(shape),
    }
    info = mne.create_info(["Fz", "Cz", "Pz"], sfreq, "eeg")
    return mne.EpochsArray(1e-6 * sum(parts.values()), info, tmin=tmin), parts


def scene(snr=6.0, seed=0, **kwargs):
    noise = noise_parts(seed=seed, **kwargs)[0]
    return add_responses(
        noise, snr, pattern=np.array([1, -0.7, 0.5]), random_state=seed
    )


@pytest.fixture(scope="module")
def fitted():
    return mb.BayesDenoiser().fit(scene()[0])


@pytest.mark.parametrize("space", ["channels", "components"])
def test_five_parts_add_up_and_match_the_truth(space):
    (noisy, truth), true = scene(), noise_parts()[1]
    step = mb.BayesDenoiser(space=space).fit(noisy)
    parts = {name: part.get_data() for name, part in step.decompose(noisy).items()}
    assert list(parts) == ["signal", "drift", "mains", "background", "sensor"]
    assert_allclose(sum(parts.values()), noisy.get_data(), 0, 1e-16)
    assert_array_equal(parts["signal"], step.transform(noisy).get_data())
    assert not parts["signal"][..., noisy.times < -0.01].any()
    for name, part in (true | {"signal": truth.get_data()}).items():
        assert np.corrcoef(part.ravel(), parts[name].ravel())[0, 1] > 0.85, name
    assert (step.line_freq_, step.fmax_, len(step.noise_models_)) == (50, 100, 3)


def test_parts_add_up_with_bad_and_many_channels():
    names = mne.channels.make_standard_montage("biosemi64").ch_names[:40]
    raw = mb.simulation.simulate_eeg(4.8, 100.0, names, random_state=0)
    epochs = mne.EpochsArray(np.hsplit(raw.get_data(), 6), raw.info, tmin=-0.3)
    noisy = add_responses(epochs, 10.0, random_state=0)[0].set_eeg_reference()
    noisy.info["bads"] = [names[3]]
    parts = mb.BayesDenoiser(model="stationary").fit(noisy).decompose(noisy)
    assert_allclose(
        sum(p.get_data() for p in parts.values()), noisy.get_data(), 0, 1e-16
    )
    assert_array_equal(parts["signal"].get_data([3]), noisy.get_data([3]))


@pytest.mark.filterwarnings("ignore:With share")
@pytest.mark.parametrize("share", ["auto", "condition", "all"])
def test_conditions_keep_their_difference(share):
    noisy, truth = scene(n_trials=40)
    true = truth.get_data()
    true[::2] *= -0.5
    mixed = with_data(noisy, noisy.get_data() - truth.get_data() + true)
    mixed.events[::2, 2], mixed.event_id = 2, {"1": 1, "2": 2}
    out = mb.BayesDenoiser(share=share).fit_transform(mixed).get_data()
    ours, theirs = (x[::2].mean(axis=0) - x[1::2].mean(axis=0) for x in (out, true))
    assert np.sum(ours * theirs) / np.sum(theirs**2) == pytest.approx(1, abs=0.1)
    assert snr(out, with_data(noisy, true)) > 11


def test_a_fitted_step_puts_no_response_into_noise(fitted):
    with pytest.warns(RuntimeWarning, match="No response"):
        out = fitted.transform(noise_parts(seed=1)[0])
    assert level(out, scene()[1]) < -35


def test_other_trials_lengths_and_levels(fitted):
    noisy, truth = (
        x.crop(-0.3, 0.5).apply_function(lambda y: 5 * y) for x in scene(seed=1)
    )
    assert snr(fitted.transform(noisy), truth) > 16
    with pytest.raises(ValueError, match="Resample"):
        fitted.transform(noisy.resample(200))


@pytest.mark.parametrize("refit", [False, True])
def test_evoked(fitted, refit):
    noisy, truth = scene(seed=2)
    evoked = noisy.average()
    out = (mb.BayesDenoiser().fit(evoked) if refit else fitted).transform(evoked)
    assert isinstance(out, mne.Evoked) and out.nave == evoked.nave
    true = truth.average().data
    assert np.sum((out.data - true) ** 2) < 0.15 * np.sum(true**2)


def test_a_fast_response_widens_the_band():
    noise = noise_parts(sfreq=2000.0, tmin=-0.2, seconds=0.4)[0]
    wave = np.sin(600 * np.pi * noise.times) * np.exp(
        -(((noise.times - 0.06) / 0.02) ** 2)
    )
    noisy, truth = add_responses(noise, 0.0, jitter=0, waveform=wave, random_state=0)
    step = mb.BayesDenoiser()
    assert snr(step.fit_transform(noisy), truth) > 11
    assert step.fmax_ == 400


def test_a_wild_trial_harms_no_other():
    noisy, truth = scene()
    noisy.get_data(copy=False)[0] += 3e-4 * np.exp(-(((noisy.times - 0.3) / 0.05) ** 2))
    assert snr(mb.BayesDenoiser().fit_transform(noisy)[1:], truth[1:]) > 19


def test_ica_can_follow():
    noisy, truth = scene()
    assert snr(noisy.apply(mb.BayesDenoiser(space="channels")), truth) > 12
    ica = mne.preprocessing.ICA(2, random_state=0).fit(noisy, verbose="error")
    sources = np.hstack(ica.get_sources(noisy).get_data())
    assert np.abs(np.corrcoef(truth.get_data([0]).ravel(), sources)[0, 1:]).max() > 0.9


def test_a_truth_adds_the_coherence_map():
    noisy, truth = scene()
    step, report = mb.BayesDenoiser().fit(noisy), mne.Report()
    assert min(step.coherence(noisy, truth).values()) > 0.98
    step.add_to_report(report)
    assert "Coherence with the truth" in "".join(report.html)


def test_a_step_with_a_noise_recording_can_be_saved(tmp_path):
    noisy = scene()[0]
    step = mb.BayesDenoiser(noise=noise_parts(seed=3)[0], model="stationary").fit(noisy)
    step.save(tmp_path / "step.h5")
    again = mb.read_transformer(tmp_path / "step.h5").transform(noisy)
    assert_array_equal(again.get_data(), step.transform(noisy).get_data())


def test_flat_channels_are_named_and_kept(fitted):
    noisy = scene()[0]
    noisy.get_data(copy=False)[:, 1] = 1e-6
    with pytest.warns(RuntimeWarning, match="Flat.*Cz"):
        out = mb.BayesDenoiser().fit_transform(noisy).get_data()
    assert np.isfinite(out).all() and (out[:, 1] == 1e-6).all()
    with pytest.raises(ValueError, match=r"flat.*Cz"):
        fitted.transform(noisy)
    with pytest.raises(ValueError, match="All the channels are flat"):
        mb.BayesDenoiser().fit(noisy.pick("Cz"))


def test_trials_without_noise_come_back():
    truth = scene(n_trials=8)[1]
    assert snr(mb.BayesDenoiser().fit_transform(truth), truth) > 28


def test_short_baselines():
    noisy = scene()[0]
    with pytest.warns(RuntimeWarning, match="baseline is short"):
        out = mb.BayesDenoiser().fit_transform(noisy.crop(-0.03))
    assert snr(out, scene()[1].crop(-0.03)) > 17
    for tmin in (-0.01, 0.05):
        with pytest.raises(ValueError, match=r"baseline.*too short"):
            mb.BayesDenoiser().fit(noisy.crop(tmin))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"baseline": None}, "baseline"),
        ({"baseline": (None, None)}, "too few"),
        ({"baseline": 0}, "baseline must be"),
        ({"model": "kalman"}, "model must be"),
        ({"space": "sss"}, "is for MEG"),
        ({"backend": "gpu"}, "backend must be"),
        ({"refine": False}, "needs share=None"),
        ({"fmax": -1}, "fmax must be"),
        ({"n_particles": 10**6}, "65,536"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        mb.BayesDenoiser(**settings).fit(noise_parts(4)[0])


def test_a_job_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 10**8)
    with pytest.raises(MemoryError, match="65536 particles would need about"):
        mb.BayesDenoiser(n_particles=65_536).fit(noise_parts(4)[0])


def test_add_responses():
    noise = noise_parts()[0]
    noise = with_data(noise, np.random.default_rng(0).standard_normal((24, 3, 400)))
    noisy, truth = add_responses(noise, snr=6.0, random_state=0)
    assert_allclose(noisy.get_data() - truth.get_data(), noise.get_data(), 0, 1e-12)
    true = truth.get_data()
    assert not true[..., truth.times <= 0].any()
    # White noise has 39/200 of its power between 1 and 40 Hz.
    power = np.mean(true[..., truth.times > 0] ** 2, axis=(0, 2)).max()
    assert 10 * np.log10(power / 0.195) == pytest.approx(6, abs=1)
    peaks = truth.times[np.abs(true[:, 0]).argmax(axis=1)]
    assert np.corrcoef(peaks, truth.metadata["latency"])[0, 1] > 0.99
