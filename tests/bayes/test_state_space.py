"""The Kalman and particle smoothers, against statsmodels and against known truths."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from mne_bcgica.bayes.smoothers.kalman import Batch
from mne_bcgica.bayes.smoothers.particle_kernels import philox, shock
from mne_bcgica.bayes.smoothers.particles import Swarm, smooth_on_cpu
from mne_bcgica.bayes.trials import narrowband
from mne_bcgica.bayes.trials.noise_model import fit_noise
from tests.bayes.models import NOISE, SIGNAL, draw, in_statsmodels

RISING = np.linspace(0, 1, 120) ** 2


@pytest.mark.parametrize("mains", [[], [50.0], [25.0, 50.0, 75.0]])
def test_kalman_agrees_with_statsmodels(mains):
    model = replace(NOISE, mains=np.array(mains)).state_space(RISING, SIGNAL)
    data = draw(model, 2)[0]
    ours, heads = model.smooth(data, all_parts=True), model.starts[:-1]
    for k, row in enumerate(data):
        theirs = in_statsmodels(model, row).smooth()
        assert_allclose(model.loglik(data)[k], theirs.llf, 0, 1e-8)
        assert_allclose(ours.parts[:, k], theirs.smoothed_state[heads], 0, 1e-8)
        variance = theirs.smoothed_state_cov[heads[-1], heads[-1]]
        assert_allclose(ours.variance, variance, 0, 1e-8)


def test_a_batch_of_models_agrees_with_statsmodels():
    models = [NOISE.scaled(f).state_space(f * RISING, SIGNAL) for f in (0.5, 1, 3)]
    data, which = draw(models[1], 4)[0].reshape(2, 2, -1), np.array([1, 0, 1])
    theirs = [
        sum(in_statsmodels(model, row).loglike() for row in data[index])
        for model, index in zip(models, which, strict=True)
    ]
    assert_allclose(Batch.of(models).loglik(data, which), theirs, 0, 1e-7)


def test_common_numbers_make_a_series_independent_of_its_place():
    model, swarm = NOISE.state_space(RISING, SIGNAL), Swarm(32, 1.0, 0.9, 3, True)
    data = draw(model, 3)[0]
    alone = smooth_on_cpu(model, data[2:], np.ones(1), swarm)
    assert_array_equal(smooth_on_cpu(model, data, np.ones(3), swarm)[2][2:], alone[2])


def test_particles_with_a_fixed_variance_give_the_kalman_smoother():
    model = NOISE.state_space(RISING, SIGNAL)
    data, scales = draw(model, 2)[0], np.array([1.0, 4.0])
    paths = smooth_on_cpu(model, data, scales, Swarm(16, 0.0, 0.9, 0))
    for k, scale in enumerate(scales):
        exact = model.scaled(scale).smooth(data[[k]])
        assert_allclose(paths.moments()[0][k], exact.parts[-1, 0], 0, 1e-8)
        assert_allclose(paths.moments()[1][k], exact.variance, 0, 1e-8)
        assert_allclose(paths.loglik[k], model.scaled(scale).loglik(data[[k]]), 0, 1e-8)


def test_particles_converge_to_a_mixture_of_kalman_smoothers():
    """A variance that is unknown but does not move can be integrated out exactly."""
    model = NOISE.state_space(np.full(40, 0.05), SIGNAL)
    data = draw(replace(model, process_noise=8 * model.process_noise), 1)[0]
    levels = np.linspace(-3.4, 3.4, 201)
    prior = stats.irwinhall(4).pdf(levels / np.sqrt(3) + 2)
    each = [
        replace(model, process_noise=model.process_noise * np.exp(h - 0.5))
        for h in levels
    ]
    joint = prior / prior.sum() * np.exp([m.loglik(data)[0] for m in each])
    exact = joint / joint.sum() @ [m.smooth(data).parts[-1, 0] for m in each]

    errors = []
    for count in (8, 4096):
        runs = [
            smooth_on_cpu(model, data, np.ones(1), Swarm(count, 1.0, 1.0, seed))
            for seed in range(4)
        ]
        errors.append(np.std([run.moments()[0][0] - exact for run in runs]))
    assert errors[1] < min(errors[0] / 5, 0.005 * exact.std())
    assert_allclose(runs[0].loglik, np.log(joint.sum()), 0, 0.1)


@pytest.mark.parametrize("spread", [0.0, 1.5])
def test_intervals_cover_data_drawn_from_the_model(spread):
    model = NOISE.state_space(np.full(100, 0.1), SIGNAL)
    data, signal = draw(model, 100, spread=spread, memory=0.95)
    swarm = Swarm(128 if spread else 1, spread, 0.95, 0)
    mean, variance = smooth_on_cpu(model, data, np.ones(100), swarm).moments()
    covered = np.abs(mean - signal) < stats.norm.isf(0.05) * np.sqrt(variance)
    assert covered.mean() == pytest.approx(0.9, abs=0.025)


def test_threads_do_not_change_the_result():
    model = NOISE.state_space(RISING, SIGNAL)
    problem = model, draw(model, 4)[0], np.ones(4), Swarm(32, 1.0, 0.9, 3)
    assert_array_equal(smooth_on_cpu(*problem).means, smooth_on_cpu(*problem, 3).means)


def test_generator_is_philox():
    """The known answers are those published with Random123."""
    assert philox(0, 0, 0, 0, 0) == (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)
    counter, key = (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344), 0x299F31D0A4093822
    assert philox(*counter, key) == (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1)
    shocks = [shock(p, 1, 2, 3) for p in range(20_000)]
    assert_allclose([np.mean(shocks), np.std(shocks)], [0, 1], 0, 0.02)


def test_noise_fit_finds_the_order_and_the_spectrum():
    true = replace(NOISE, partials=np.array([0.8, -0.5, 0.5, -0.6]))
    data = draw(true.alone(100), 80)[0]
    fit, _ = fit_noise(data, true.sfreq, true.mains, np.mean(data**2))
    assert fit.order in (4, 6)
    freqs = np.array([2.0, 5, 10, 20, 35, 70, 90])
    assert_allclose(fit.spectrum(freqs), true.spectrum(freqs), 0.25)


def test_resampling_keeps_drift_and_mains_to_the_ends():
    def wave(n):
        t = (np.arange(n) + 0.5) / n
        return (
            50 * t + 30 * np.sin(2 * np.pi * 50 * t + 1) + np.exp(-200 * (t - 0.4) ** 2)
        )

    harmonic = 20 * np.cos(2 * np.pi * 150 * np.arange(1000) / 1000)
    down = narrowband.Resampler(1000, 200, np.array([0.05, 0.15]), np.array([0.05]))
    assert_allclose(down(wave(1000) + harmonic), wave(200), 0, 0.02)
    assert_allclose(down.dropped(wave(1000) + harmonic), harmonic, 0, 0.02)


@pytest.mark.parametrize(
    ("line", "stated", "found"),
    [(50, None, 50), (60, None, 60), (60, 50, 60), (0, 50, 50), (0, None, None)],
)
def test_mains_comes_from_the_header_or_the_spectrum(line, stated, found):
    data = np.random.default_rng(0).standard_normal((20, 1, 500))
    data += np.sin(2 * np.pi * line * np.arange(500) / 500)
    freqs, power = narrowband.pooled_spectrum(data, 500)
    assert narrowband.find_mains(freqs, power[0], stated) == found
    assert narrowband.find_cutoff(freqs, power[0]) == 250
