"""How the conditions differ. No other part of the prior sees event codes.

Codes count only if a permutation test on pairs of different trials shows a difference.
Each trial of the fit is later judged by a contrast, and a test, that left its fold out.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import linalg
from scipy.special import softmax

from ..noise import FEWEST_TO_SHARE
from .shrinkage import Space, fit_courses

_N_FOLDS = 5
_ROUNDS, _SHUFFLES = 10, 100  # the test stops at the first round that settles it
_MOST_EXCEEDANCES = 1  # times, in all rounds: p = 0.002
_DECISIVE_Z = 10.0  # deviations beyond the shuffles, which need no further round
_LEAST_WIENER_GAIN = 0.15  # so that each trial keeps some of its own departure
_FINGERPRINT_SIZE = 48  # random projections; their cosine by chance is about 0.14
_SAME_COSINE = 0.9


@dataclass(frozen=True)
class Trials:
    """What the waves leave of some trials, and what the waves did in them."""

    residual: np.ndarray  # whitened: (trials, series, cosines)
    weights: np.ndarray  # (trials, series)
    measures: np.ndarray  # (trials, sizes and delays)

    def __getitem__(self, rows: np.ndarray) -> "Trials":
        return Trials(self.residual[rows], self.weights[rows], self.measures[rows])

    def fingerprints(self) -> np.ndarray:
        """Give unit vectors by which a trial is known again, without its events."""
        flat = self.residual.reshape(len(self.residual), -1)
        marks = flat @ np.random.default_rng(0).uniform(
            -1, 1, (flat.shape[1], _FINGERPRINT_SIZE)
        )
        return marks / (np.linalg.norm(marks, axis=1, keepdims=True) + 1e-300)


@dataclass(frozen=True)
class Contrast:
    """Differences between groups of conditions, and a linear discriminant for them."""

    shares: np.ndarray  # (groups, conditions): each one's share of its group
    coding: np.ndarray  # (groups, contrasts), of zero mean and unit variance
    courses: np.ndarray  # (series, contrasts, coefficients)
    variances: np.ndarray  # (series, times of the basis' grid)
    centre: np.ndarray  # (series, coefficients): the mean score of a trial
    energy: float  # of the courses, in a trial with the usual noise
    wiener_gain: float  # on a trial's own departure from its condition's mean
    origin: np.ndarray  # the discriminant, over the contrasts' sizes and the measures
    slopes: np.ndarray
    intercepts: np.ndarray
    rates: np.ndarray

    def weigh(self, trials: Trials, design: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give the conditions' probabilities, and the contrasts' mean and variance."""
        white = design @ self.courses.mT
        matches = np.einsum("krd,rdq->krq", trials.residual, white)
        matches -= np.einsum("rb,rqb->rq", self.centre, self.courses)
        energy = trials.weights @ np.mean(np.sum(white**2, axis=1), axis=1) + 1e-300
        sizes = np.einsum("kr,krq->kq", trials.weights, matches) / energy[:, None]
        features = np.hstack([sizes, trials.measures]) - self.origin
        reliability = (energy / self.energy)[:, None]
        ratios = reliability * (features @ self.slopes + self.intercepts)
        groups = softmax(ratios + np.log(self.rates), axis=1)
        mean = groups @ self.coding
        own = self.wiener_gain * reliability
        own /= own + 1 - self.wiener_gain
        variance = (1 - own) ** 2 * (groups @ self.coding**2 - mean**2)
        variance += own / energy[:, None]
        return groups @ self.shares, mean + own * (sizes - mean), variance


@dataclass(frozen=True)
class Conditions:
    """The contrast from all trials, and those that left one fold out."""

    rates: np.ndarray  # of the conditions
    contrasts: list[Contrast | None]  # by fold, then from all; None: no difference
    fingerprints: np.ndarray
    folds: np.ndarray

    @property
    def differ(self) -> bool:
        """Whether any trial's estimate is shaped by event codes."""
        return any(contrast is not None for contrast in self.contrasts)

    def contrast_for(self, trials: Trials) -> np.ndarray:
        """Give the index of each trial's contrast: the last, if the trial is new."""
        cosines = trials.fingerprints() @ self.fingerprints.T
        known = cosines.max(axis=1) > _SAME_COSINE
        return np.where(known, self.folds[cosines.argmax(axis=1)], _N_FOLDS)


def learn_conditions(
    trials: Trials,
    labels: np.ndarray,
    space: Space,
) -> Conditions:
    """Learn from ``labels``, which count the conditions from 0."""
    count, n_conditions = len(labels), labels.max() + 1
    rates = np.bincount(labels) / count
    # Folds that were balanced by code would depend on each trial's own.
    folds = np.random.default_rng(0).permutation(count) % _N_FOLDS
    contrasts: list[Contrast | None] = [None] * (_N_FOLDS + 1)
    for fold in range(_N_FOLDS + 1):
        some, own = trials[folds != fold], labels[folds != fold]
        groups = _groups(_features(some), own)
        if groups.any():
            shares = np.zeros((groups.max() + 1, n_conditions))
            np.add.at(shares, (groups, own), 1)
            contrasts[fold] = _contrast(some, groups, shares, space)
    return Conditions(rates, contrasts, trials.fingerprints(), folds)


def _features(trials: Trials) -> list[np.ndarray]:
    """Give the two views in which conditions are compared."""
    slow = trials.residual[..., : -(-2 * trials.residual.shape[-1] // 3)]
    taper = 1 / (1 + np.linspace(0, 2, slow.shape[-1]) ** 2)
    rest = (slow * taper * trials.weights[..., None]).reshape(len(slow), -1)
    measures = trials.measures / (trials.measures.std(axis=0) + 1e-300)
    return [rest, measures] if measures.size else [rest]


def _separation(features: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Give how like each trial is to the others of its group, summed over trials.

    ``members`` is (labellings, groups, trials), and ``features`` are centred.
    """
    flat = members.reshape(-1, len(features))
    if len(features) < features.shape[1]:
        pairs = np.sum(flat @ (features @ features.T) * flat, axis=1)
    else:
        pairs = np.sum((flat @ features) ** 2, axis=1)
    pairs -= flat @ np.einsum("kd,kd->k", features, features)
    return (pairs / flat.sum(axis=1)).reshape(members.shape[:2]).sum(axis=1)


def _permutation_test(views: list[np.ndarray], groups: np.ndarray) -> bool:
    """Test the groups against shuffles of them, in each view."""
    members = (groups == np.unique(groups)[:, None]).astype(float)
    for view in views:
        view, rng, exceedances = view - view.mean(axis=0), np.random.default_rng(0), 0
        seen = _separation(view, members[None])[0]
        for _ in range(_ROUNDS):
            orders = rng.random((_SHUFFLES, len(groups))).argsort(axis=1)
            null = _separation(view, members[:, orders].transpose(1, 0, 2))
            exceedances += np.sum(null >= seen - 1e-9 * abs(seen))
            if (
                exceedances > _MOST_EXCEEDANCES
                or seen > null.mean() + _DECISIVE_Z * null.std()
            ):
                break
        if exceedances <= _MOST_EXCEEDANCES:
            return True
    return False


def _groups(views: list[np.ndarray], labels: np.ndarray) -> np.ndarray:
    """Join the closest conditions until all that are left differ; 0 if none do."""
    counts = np.bincount(labels)
    groups = np.where(counts[labels] < FEWEST_TO_SHARE, -1, labels)
    if 0 < np.sum(groups < 0) < FEWEST_TO_SHARE:
        groups[groups < 0] = counts.argmax()
    if len(set(groups)) < 2 or not _permutation_test(views, groups):
        return np.zeros_like(labels)
    views_centred = [view - view.mean(axis=0) for view in views]
    while len(names := np.unique(groups)) > 2:
        first, second = _closest(views_centred, groups, names)
        both = np.isin(groups, (first, second))
        if _permutation_test([view[both] for view in views], groups[both]):
            break
        groups[both] = first
    return np.unique(groups, return_inverse=True)[1]


def _closest(views: list[np.ndarray], groups: np.ndarray, names: np.ndarray) -> tuple:
    """Give the two groups whose means lie the fewest standard errors apart."""
    members = groups == names[:, None]
    counts, ratios = members.sum(axis=1), []
    for view in views:
        means = members @ view / counts[:, None]
        gram, scatter = means @ means.T, view.var(axis=0)
        apart = np.add.outer(np.diag(gram), np.diag(gram)) - 2 * gram
        apart /= np.add.outer(1 / counts, 1 / counts)
        ratios.append((apart - scatter.sum()) / (np.linalg.norm(scatter) + 1e-300))
    largest = np.max(ratios, axis=0)
    pair = min(combinations(range(len(names)), 2), key=largest.__getitem__)
    return tuple(names[list(pair)])


def _contrast(
    trials: Trials,
    groups: np.ndarray,
    shares: np.ndarray,
    space: Space,
) -> Contrast:
    weights, rates = trials.weights, np.bincount(groups) / len(groups)
    coding = linalg.null_space(np.sqrt(rates)[None]) / np.sqrt(rates)[:, None]
    codes, totals = coding[groups], weights.sum(axis=0)
    scores = trials.residual.transpose(1, 0, 2) @ space.design
    centre = np.einsum("kr,rkb->rb", weights / totals, scores)
    scores = (scores - centre[:, None]) * weights.T[..., None]
    precision = space.precision
    fit, _ = fit_courses(space, totals[:, None, None] * precision, codes.T @ scores)

    # The discriminant learns from each trial's match with the other trials' contrasts.
    courses, latent = fit.mean, scores @ fit.factor
    own = np.sum(latent @ fit.inner * latent, axis=(0, 2))
    matches = np.sum(scores @ courses.mT, axis=0) - codes * own[:, None]
    energy = weights @ np.sum(courses @ precision * courses, axis=2).mean(1) + 1e-300
    features = np.hstack([matches / energy[:, None], trials.measures])
    reliability = energy / energy.mean()
    members = (groups == np.arange(len(rates))[:, None]) * reliability
    origin = np.average(features, axis=0, weights=reliability)
    means = members @ (features - origin) / members.sum(axis=1, keepdims=True)
    within = (features - origin - means[groups]) * np.sqrt(reliability)[:, None]
    covariance = within.T @ within / (len(groups) - len(rates))
    scatter = np.diag(covariance) + 1e-12
    # Shrink each feature's means by their own error, and the covariance to a diagonal.
    ratio = len(groups) * (rates @ means**2) / scatter / (len(rates) - 1)
    means *= np.maximum(1 - 1 / (ratio + 1e-300), 0)
    covariance += np.diag(scatter) * len(scatter) / len(groups)
    slopes = np.linalg.solve(covariance, means.T)
    wiener_gain = 1 - 1 / (energy.mean() * scatter[: coding.shape[1]].mean())
    return Contrast(
        shares=shares / shares.sum(axis=1, keepdims=True),
        coding=coding,
        courses=courses,
        variances=fit.variance(),
        centre=centre,
        energy=float(energy.mean()),
        wiener_gain=float(np.clip(wiener_gain, _LEAST_WIENER_GAIN, 0.99)),
        origin=origin,
        slopes=slopes,
        intercepts=-0.5 * np.sum(means.T * slopes, axis=0),
        rates=rates,
    )
