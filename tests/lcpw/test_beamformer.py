"""The paper's equations, written out naively, against the fast code."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space, sqrtm

import mne_bcgica as mb
from mne_bcgica.lcpw import beamformer, statistics
from tests.lcpw.heads import small_scene


def naive_estimate(larger, smaller):
    """Equations 6 and 7."""
    root = sqrtm(smaller).real
    whitened = np.linalg.inv(root) @ larger @ np.linalg.inv(root)
    values, vectors = np.linalg.eigh(whitened)
    signal = vectors[:, values >= 1]
    return root @ signal @ signal.T @ (whitened - np.eye(len(root))) @ root


def naive_nulls(leads, alpha):
    """Equations A.1 to A.3, for a list of (channels, 3) lead fields."""
    if not leads:
        return []
    vectors, values, _ = np.linalg.svd(np.hstack(leads))
    count = 1
    while np.sum(values[:count] ** 2) / np.sum(values**2) < alpha:
        count += 1
    return list(vectors.T[:count])


def naive_power(lead, nulls, estimate, eps):
    """Equations 8 to 10, which with no nulls are 3 and 5."""
    columns = np.column_stack([*(c / np.linalg.norm(c) for c in lead.T), *nulls])
    select = np.eye(lead.shape[1], columns.shape[1])
    inverse = np.linalg.inv(estimate + eps * np.eye(len(estimate)))
    return np.trace(select @ np.linalg.inv(columns.T @ inverse @ columns) @ select.T)


@pytest.mark.parametrize("n_clusters", [1, 2])
@pytest.mark.parametrize("reg", [1e-5, 0.05])
def test_maps_are_the_papers_equations(n_clusters, reg):
    epochs, forward, clusters, *_ = small_scene()
    clusters = clusters[:n_clusters]
    step = mb.LCPW(forward, clusters, reg=reg).fit(epochs)

    reference = null_space(np.ones((1, len(epochs.ch_names)))).T
    data, gain = reference @ epochs.get_data(), reference @ forward["sol"]["data"]
    task, control = (
        np.mean([x[:, window] @ x[:, window].T / window.sum() for x in data], axis=0)
        for window in (epochs.times >= 0, epochs.times < 0)
    )
    eps = reg * np.trace(task + control) / 2 / len(task)
    estimates = naive_estimate(control, task), naive_estimate(task, control)
    for found, estimate in zip((step.erd_, step.ers_), estimates, strict=True):
        expected = np.zeros(forward["nsource"])
        for cluster in clusters:
            others = np.setdiff1d(np.concatenate(clusters), cluster)
            nulls = naive_nulls([gain[:, 3 * s : 3 * s + 3] for s in others], 0.99)
            for s in cluster:
                lead = gain[:, 3 * s : 3 * s + 3]
                expected[s] = naive_power(lead, nulls, estimate, eps)
        assert_allclose(found.data[:, 0], expected, rtol=1e-8)


@pytest.mark.parametrize("n_axes", [1, 3])
def test_power_for_any_eps_and_alpha(n_axes):
    rng = np.random.default_rng(0)
    leads, others = rng.standard_normal((2, 4, n_axes, 20))
    task, control = (np.cov(x) for x in rng.standard_normal((2, 20, 60)))
    flat = others.reshape(-1, 20)
    for alpha in (0.3, 0.9, 1 - 1e-12):
        nulls = naive_nulls([lead.T for lead in others], alpha)
        found, free = beamformer.null_basis(flat.T @ flat, alpha)
        assert found.shape[1] == len(nulls)
        estimate = naive_estimate(control, task)
        prepared = beamformer.prepare_leads(leads, free, False)
        fall = beamformer.prewhitening_estimates(task, control)[0]
        for eps in (0.01, 1.0):
            expected = [naive_power(lead.T, nulls, estimate, eps) for lead in leads]
            power = beamformer.source_power(prepared, fall, eps)
            assert_allclose(power, expected, rtol=1e-8)


def test_the_maps_filters_have_unit_gain_and_nulls():
    """The map is the output power of filters with the paper's constraints."""
    rng = np.random.default_rng(1)
    lead, others = rng.standard_normal((2, 3, 20))
    estimate = np.cov(rng.standard_normal((20, 8)))
    nulls, free = beamformer.null_basis(others.T @ others, 1.0)
    loaded = estimate + 0.1 * np.eye(20)
    columns = np.column_stack([lead.T / np.linalg.norm(lead, axis=1), nulls])
    spread = np.linalg.solve(loaded, columns)
    filters = np.linalg.solve(columns.T @ spread, spread.T)[:3]
    assert_allclose(filters @ columns, np.eye(3, 6), atol=1e-10)
    leads = beamformer.prepare_leads(lead[None], free, False)
    power = beamformer.source_power(leads, estimate, 0.1)
    assert_allclose(power, np.trace(filters @ loaded @ filters.T), rtol=1e-8)


def test_time_course_filters_have_unit_gain_and_nulls():
    epochs, forward, clusters, *_ = small_scene()
    filters, orientations = mb.LCPW(forward, clusters).fit(epochs).get_filters()
    gain = forward["sol"]["data"].astype(float).T.reshape(forward["nsource"], 3, -1)
    gain = gain - gain.mean(axis=-1, keepdims=True)
    for own, other in (clusters, clusters[::-1]):
        gains = np.einsum("sc,sa,sac->s", filters[own], orientations[own], gain[own])
        assert_allclose(gains, 1, rtol=1e-8)
        nulls = np.transpose(naive_nulls([lead.T for lead in gain[other]], 0.99))
        assert_allclose(filters[own] @ nulls, 0, atol=1e-8 * np.abs(filters).max())


def test_a_silent_direction_gives_the_pseudo_inverse():
    rng = np.random.default_rng(2)
    lead = rng.standard_normal((3, 2)) @ rng.standard_normal((2, 12))
    estimate = np.cov(rng.standard_normal((12, 5)))
    leads = np.array([lead, lead, 0 * lead]).astype(np.float32).astype(float)
    prepared = beamformer.prepare_leads(leads, np.eye(12), True)
    power = beamformer.source_power(prepared, estimate, 0.1)
    unit = lead / np.linalg.norm(lead, axis=1, keepdims=True)
    gram = unit @ np.linalg.inv(estimate + 0.1 * np.eye(12)) @ unit.T
    expected = np.trace(np.linalg.pinv(gram, rcond=1e-10))
    assert_allclose(power, [expected, expected, 0], rtol=1e-5)


def test_flip_test_matches_scipy():
    from scipy.stats import permutation_test, ttest_1samp

    values = np.random.default_rng(3).standard_normal((8, 4)) + 0.3
    flips = 1.0 - 2 * (np.arange(1, 256)[:, None] >> np.arange(8) & 1)
    exact = permutation_test(
        (np.arange(1.0, 9),),
        lambda x: ttest_1samp(np.sign(x)[:, None] * values, 0).statistic.max(),
        permutation_type="samples",
        alternative="greater",
    )
    scores, null = statistics.flip_scores(values, flips)
    assert_allclose(statistics.p_values(scores[0].max(), null[0]), exact.pvalue)


def test_log_ratios_and_welch_t_match_their_definitions():
    from scipy.stats import ttest_ind

    rng = np.random.default_rng(4)
    windows = 1e-12 * rng.standard_normal((2, 9, 7, 50))
    filters = rng.standard_normal((300, 3, 7))
    during, before = (np.einsum("soc,wkct->wksot", filters, windows) ** 2).sum((3, 4))
    ratios = statistics.log_ratios(
        [filters], *map(statistics.trial_covariances, windows)
    )
    assert_allclose(ratios, np.log(before / during), atol=1e-5)

    first = np.arange(9) < 3
    expected = ttest_ind(ratios[first], ratios[~first], equal_var=False).statistic
    assert_allclose(statistics.welch_t(ratios.T, np.tile(first, (300, 1))), expected)
