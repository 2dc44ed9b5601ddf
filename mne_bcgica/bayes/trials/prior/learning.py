"""Learning the prior: noise and waves in turns, then the rest, and the codes last."""

from dataclasses import replace

import numpy as np
from scipy import fft

from ..narrowband import without_lines
from ..noise import LEAST_LOG_RATIO, Design
from .basis import choose_basis
from .conditions import learn_conditions
from .deviations import learn_deviations
from .hum import without_hum
from .model import Block, ResponsePrior
from .remainder import learn_remainder
from .search import Candidate, Search
from .shrinkage import Space, fit_courses
from .whitening import Whitening, learn_whitening, separate_noise, series_noise

FEWEST_TRIALS = 8  # with fewer, random signs can't tell a response from the noise
_MOST_TURNS = 3
_OVERLAP_Z = 4.0  # standard errors by which a baseline's average must stand out
_MOST_PAIRED = 1000  # trials, in that test


def learn_prior(
    data: np.ndarray,
    labels: np.ndarray,
    recorded: np.ndarray | None,
    design: Design,
    joint: bool,
) -> tuple[np.ndarray, ResponsePrior]:
    """Learn from (trials, series, times), whose conditions ``labels`` count from 0.

    With ``joint`` the series are principal components, and are mixed anew; the matrix
    that does it is given too. Otherwise each is a channel, with waves of its own.
    ``recorded`` is noise in the same series, for the state-space models.
    """
    data, n_series, times = without_hum(data, design), data.shape[1], design.times
    onset = float(times[design.after][0] - 0.5 / design.sfreq)
    parts = [slice(None)] if joint else [slice(i, i + 1) for i in range(n_series)]
    unmixing, residual = np.eye(n_series), data
    found: list[list[Candidate]] = [[] for _ in parts]
    for turn in range(_MOST_TURNS):
        # At first the waves' variation counts as noise; then it is taken out.
        residual = (residual - residual.mean(axis=0)) / np.sqrt(1 - 1 / len(data))
        if joint:
            earlier, unmixing = unmixing, separate_noise(residual, design)
            found = [[_remixed(c, unmixing @ np.linalg.inv(earlier)) for c in found[0]]]
        series, residual = unmixing @ data, unmixing @ residual
        if not turn:
            plain = without_lines(series, design.mains / design.sfreq)
            basis = choose_basis(plain, times, onset)
        quiet = residual if recorded is None else unmixing @ recorded
        noises = series_noise(quiet, design, rough=not turn)
        whitening = learn_whitening(residual, noises, basis, times)
        if not turn:
            support = _support(whitening, series, design)
        white = whitening(series)
        courses = np.zeros((*data.shape[:2], 2 * basis.n_freqs))
        weights, grown = np.empty(data.shape[:2]), not turn
        for index, rows in enumerate(parts):
            layout = whitening.design[rows], support, unmixing[rows, rows]
            space = Space(basis, *layout, design.varying)
            search = Search(white[:, rows], space, found[index])
            grown |= _take_turn(search, turn)
            found[index] = search.found
            white[:, rows], weights[:, rows] = search.residual(), search.weights
            for each in search.found:
                assert each.posterior is not None
                courses[:, rows] += each.posterior.courses(each.wave, basis)
        residual = np.linalg.inv(unmixing) @ (series - courses @ whitening.values.T)
        if not grown:
            break

    blocks = [
        Block(rows, [each.wave for each in own])
        for rows, own in zip(parts, found, strict=True)
    ]
    space = Space(basis, whitening.design, support, unmixing, design.varying)
    fixed = _fixed(white, weights, courses.mean(axis=0), space)
    deviations = learn_deviations(
        unmixing @ (residual - residual.mean(axis=0)),
        np.linalg.inv(unmixing) if joint else None,
        None if recorded is None else unmixing @ recorded,
        design,
    )
    prior = ResponsePrior(whitening.whitener, blocks, *fixed, deviations)
    prior.use(whitening)
    inference = prior.infer(series, times)
    if prior.waves and design.baseline.any():
        fitted = np.linalg.inv(unmixing) @ inference.courses
        fitted = fitted @ prior.output_values(design).T
        prior.remainder = learn_remainder(data, fitted, unmixing, design, basis.band)
    if len(set(labels)) > 1:
        prior.conditions = learn_conditions(inference.trials, labels, space)
    return unmixing, prior


def _take_turn(search: Search, turn: int) -> bool:
    """Improve the waves in the latest noise; say whether another turn is needed."""
    if turn:
        search.improve(2)
    grown = turn < _MOST_TURNS - 1 and search.grow(2)
    if grown:
        search.rotate()
        search.improve(2)
    elif turn:
        search.split()
        search.merge()
        search.improve(4, n_priors=3)
    return grown


def _remixed(old: Candidate, matrix: np.ndarray) -> Candidate:
    wave = replace(old.wave, patterns=old.wave.patterns @ matrix.T)
    return replace(old, wave=wave, posterior=None)


def _support(whitening: Whitening, series: np.ndarray, design: Design) -> np.ndarray:
    """Give the first envelope, which rises from zero at the stimulus.

    Where trials overlap, or a filter has spread the response, it is flat.
    """
    basis = whitening.whitener.basis
    late = np.clip((basis.grid - basis.onset) / (basis.reach / 3), 0, 1)
    if design.after.all():
        return late
    early = whitening.innovations(series[:_MOST_PAIRED])[..., ~design.after]
    slow = fft.dct(early)[..., : 1 + round(early.shape[-1] * basis.band / design.sfreq)]
    flat = slow.reshape(len(slow), -1)
    flat /= np.linalg.norm(flat, axis=1, keepdims=True) + 1e-300
    products = np.triu(flat @ flat.T, 1)
    return np.maximum(late, products.sum() > _OVERLAP_Z * np.linalg.norm(products))


def _fixed(
    residual: np.ndarray, weights: np.ndarray, waves: np.ndarray, space: Space
) -> tuple[np.ndarray, np.ndarray]:
    """Give what the waves leave of the average, if anything, and its variance."""
    score = np.einsum("kr,krd->rd", weights, residual)[:, None] @ space.design
    precision = weights.sum(axis=0)[:, None, None] * space.precision
    known = np.sum(np.linalg.solve(space.unmixing, waves) ** 2)
    fit, log_ratio = fit_courses(space, precision, score, known)
    kept = log_ratio > LEAST_LOG_RATIO
    return kept * fit.mean[:, 0], kept * fit.variance()
