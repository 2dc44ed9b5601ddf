"""Sphering, joint diagonalisation and SOBI, against known answers and pyRiemann."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import ortho_group

from mne_bcgica.numerics.jointdiag import joint_diagonalize
from mne_bcgica.numerics.sobi import lagged_covariances, sobi
from mne_bcgica.numerics.whitening import fit_sphering


def off_diagonal(matrices):
    return np.sum((matrices * (1 - np.eye(matrices.shape[1]))) ** 2)


def test_sphering_finds_the_rank_of_rounded_mixed_data():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((12, 2000)) + 300 * rng.standard_normal((12, 1))
    data[:6] -= data[:6].mean(axis=0)
    data[7], data[8] = data[6], 0.1
    data[:6] *= 1e-5
    data[6:] *= 1e-13
    data = data.astype(np.float32).astype(float)
    sphering = fit_sphering(data, ["eeg"] * 6 + ["mag"] * 6)
    sphered = sphering.apply(data)
    assert_allclose(np.cov(sphered, bias=True), np.eye(9), atol=1e-9)
    error = sphering.inverse @ sphered + sphering.mean[:, None] - data
    assert np.abs(error / sphering.scale[:, None]).max() < 1e-3


def test_sphering_keeps_small_sources_and_drops_flat_data():
    data = np.random.default_rng(0).standard_normal((5, 1000))
    data += 1e4 * np.linspace(-1, 1, 1000)
    assert len(fit_sphering(data).axes) == 5
    assert len(fit_sphering(np.full((3, 100), 0.1)).axes) == 0


def test_exact_joint_diagonalisation():
    basis = ortho_group.rvs(9, random_state=0)
    diagonals = np.random.default_rng(0).standard_normal((5, 1, 9))
    rotation = joint_diagonalize(basis * diagonals @ basis.T)
    assert_allclose(np.abs(rotation @ basis).max(axis=1), 1, atol=1e-10)


@pytest.mark.filterwarnings("ignore:Convergence not reached")
def test_reaches_the_criterion_of_pyriemann():
    rjd = pytest.importorskip("pyriemann.geometry.ajd").rjd
    matrices = np.random.default_rng(0).standard_normal((10, 8, 8))
    matrices += matrices.transpose(0, 2, 1)
    rotation = joint_diagonalize(matrices)
    ours = off_diagonal(rotation @ matrices @ rotation.T)
    assert ours <= off_diagonal(rjd(matrices)[1]) * (1 + 1e-9)


def test_sobi_separates_gaussian_sources():
    rng = np.random.default_rng(0)
    poles = (0.95, 0.6, 0.0, -0.7)
    sources = [lfilter([1], [1, -p], rng.standard_normal(20000)) for p in poles]
    data = rng.standard_normal((4, 4)) @ sources
    sphered = fit_sphering(data).apply(data)
    found = sobi(np.split(sphered, 40, axis=1), range(1, 10)) @ sphered
    assert np.abs(np.corrcoef(found, sources)[:4, 4:]).max(axis=0).min() > 0.995


def test_lags_stay_inside_segments():
    segments = [np.ones((1, 4)), -np.ones((1, 3))]
    assert_allclose(lagged_covariances(segments, [1, 3, 4]), np.ones((2, 1, 1)))
    with pytest.raises(ValueError, match="shorter lags"):
        lagged_covariances(segments, [4])
