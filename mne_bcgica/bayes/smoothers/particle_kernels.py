"""The particle filter on the CPU. ``kernels.cu`` takes the same steps on a GPU.

Particles lie along the last axis of every array and each innermost loop runs over
them, so it vectorises. Only the upper triangle of a covariance is kept.
"""

import numpy as np

from .kalman_kernels import (
    Array,
    compiled,
    covariances,
    smooth_groups,
    smooth_variances,
)

_WORD = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)
_MOVE, _RESAMPLE, _DRAW = 0, 1, 2  # the last word of the counter: what a number is for


@compiled
def philox(a: int, b: int, c: int, d: int, seed: int) -> tuple:
    """Give four random words for a counter: Philox-4x32-10 of Salmon et al. (2011)."""
    w0, w1, w2, w3 = np.uint64(a), np.uint64(b), np.uint64(c), np.uint64(d)
    key0, key1 = np.uint64(seed) & _WORD, np.uint64(seed) >> _HALF
    for _ in range(10):
        first, second = _MULTIPLIERS[0] * (w0 & _WORD), _MULTIPLIERS[1] * (w2 & _WORD)
        w0, w2 = (second >> _HALF) ^ w1 ^ key0, (first >> _HALF) ^ w3 ^ key1
        w1, w3 = second & _WORD, first & _WORD
        key0, key1 = (key0 + _KEY_STEPS[0]) & _WORD, (key1 + _KEY_STEPS[1]) & _WORD
    return w0, w1, w2, w3


@compiled
def shock(particle: int, t: int, series: int, seed: int) -> float:
    """Give a bell-shaped number of unit variance: the sum of four uniform ones."""
    w0, w1, w2, w3 = philox(particle, t, series, _MOVE, seed)
    return ((np.int64(w0 + w1 + w2 + w3) + 2) / 2.0**32 - 2) * np.sqrt(3.0)


@compiled
def draw_shocks(n_times: int, count: int, series: int, seed: int) -> Array:
    """Give every particle's shock at every time."""
    shocks = np.empty((n_times, count))
    for t in range(n_times):
        for p in range(count):
            shocks[t, p] = shock(p, t, series, seed)
    return shocks


@compiled
def _systematic(weights: Array, word: int, chosen: Array) -> None:
    """Fill ``chosen`` with indices drawn by weights that sum to one."""
    offset, index, reached = (word + 0.5) / 2.0**32, 0, weights[0]
    for draw in range(len(chosen)):
        while reached < (draw + offset) / len(chosen) and index < len(weights) - 1:
            index += 1
            reached += weights[index]
        chosen[draw] = index


@compiled
def _observe(
    starts: Array, white: float, value: float, mean: Array, cov: Array, work: Array
) -> None:
    """Put in ``work`` the states' covariance with the sample, its error, precision."""
    n, count = mean.shape
    for j in range(n):
        row, link = cov[0, j], work[j]
        for p in range(count):
            link[p] = row[p]
        for head in starts[1:-1]:
            row = cov[min(head, j), max(head, j)]
            for p in range(count):
                link[p] += row[p]
    error, precision = work[n], work[n + 1]
    for p in range(count):
        error[p], precision[p] = value, white
    for head in starts[:-1]:
        for p in range(count):
            error[p] -= mean[head, p]
            precision[p] += work[head, p]
    for p in range(count):
        precision[p] = 1 / precision[p]


@compiled
def _advance_mean(coefs: Array, starts: Array, mean: Array, work: Array) -> None:
    n, count = mean.shape
    step, total = np.empty(count), np.empty(count)
    for p in range(count):
        step[p] = work[n, p] * work[n + 1, p]
    for b in range(len(starts) - 1):
        last = starts[b + 1] - 1
        for p in range(count):
            total[p] = coefs[last] * (mean[last, p] + work[last, p] * step[p])
        for i in range(last - 1, starts[b] - 1, -1):
            coef, row, older, link = coefs[i], mean[i], mean[i + 1], work[i]
            for p in range(count):
                value = row[p] + link[p] * step[p]
                older[p] = value
                total[p] += coef * value
        for p in range(count):
            mean[starts[b], p] = total[p]


@compiled
def _head_rows(
    coefs: Array, starts: Array, cov: Array, work: Array, moved: Array
) -> None:
    """Put in ``moved`` each block's coefficients times the updated covariance."""
    n, _, count = cov.shape
    pull = np.empty(count)
    for b in range(len(starts) - 1):
        pull.fill(0.0)
        for i in range(starts[b], starts[b + 1]):
            coef, link, precision = coefs[i], work[i], work[n + 1]
            for p in range(count):
                pull[p] -= coef * link[p] * precision[p]
        for j in range(n):
            out, link = moved[b, j], work[j]
            for p in range(count):
                out[p] = pull[p] * link[p]
            for i in range(starts[b], starts[b + 1] - 1, 2):  # two terms a pass
                one, two = cov[min(i, j), max(i, j)], cov[min(i + 1, j), max(i + 1, j)]
                first, second = coefs[i], coefs[i + 1]
                for p in range(count):
                    out[p] += first * one[p] + second * two[p]
            if (starts[b + 1] - starts[b]) % 2:
                i = starts[b + 1] - 1
                coef, one = coefs[i], cov[min(i, j), max(i, j)]
                for p in range(count):
                    out[p] += coef * one[p]


@compiled
def _advance_covariance(
    coefs: Array, starts: Array, inputs: Array, cov: Array, work: Array, moved: Array
) -> None:
    n, _, count = cov.shape
    n_blocks, gain = len(inputs), np.empty(count)
    _head_rows(coefs, starts, cov, work, moved)
    for b in range(n_blocks - 1, -1, -1):
        for i in range(starts[b + 1] - 1, starts[b], -1):
            for p in range(count):
                gain[p] = work[i - 1, p] * work[n + 1, p]
            for c in range(b, n_blocks):
                for j in range(max(i, starts[c] + 1), starts[c + 1]):
                    out, old, link = cov[i, j], cov[i - 1, j - 1], work[j - 1]
                    for p in range(count):
                        out[p] = old[p] - gain[p] * link[p]
    for b in range(n_blocks):
        head = starts[b]
        for c in range(n_blocks):
            for j in range(starts[c] + 1, starts[c + 1]):
                out, row = cov[min(head, j), max(head, j)], moved[b, j - 1]
                for p in range(count):
                    out[p] = row[p]
            if c >= b:
                out = cov[head, starts[c]]
                out.fill(inputs[b] if b == c else 0.0)
                for j in range(starts[c], starts[c + 1]):
                    coef, row = coefs[j], moved[b, j]
                    for p in range(count):
                        out[p] += coef * row[p]


@compiled
def _reweigh(weights: Array, error: Array, precision: Array) -> tuple[float, float]:
    """Weigh the particles by a sample; give its log density, and sum of squares."""
    least, total = np.inf, 0.0
    for p in range(len(weights)):
        least = min(least, 0.5 * error[p] * error[p] * precision[p])
    for p in range(len(weights)):
        misfit = 0.5 * error[p] * error[p] * precision[p]
        weights[p] *= np.exp(least - misfit) * np.sqrt(precision[p])
        weights[p] += 1e-300  # so that one wild sample cannot leave no weight at all
        total += weights[p]
    squares = 0.0
    for p in range(len(weights)):
        weights[p] /= total
        squares += weights[p] * weights[p]
    return np.log(total) - least - 0.5 * np.log(2 * np.pi), squares


@compiled
def _take(row: Array, parents: Array, spare: Array) -> None:
    for p in range(len(parents)):
        spare[p] = row[parents[p]]
    for p in range(len(parents)):
        row[p] = spare[p]


@compiled
def filter_series(
    coefs: Array,
    starts: Array,
    inputs: Array,
    white: float,
    first: Array,
    process_noise: Array,
    data: Array,
    shocks: Array,
    n_paths: int,
    spread: float,
    memory: float,
    seed: int,
    series: int,
) -> tuple[float, Array]:
    """Filter one series; give its log-likelihood and draws of the process noise."""
    n, (n_times, count), signal = len(coefs), shocks.shape, starts[-2]
    mean, cov = np.zeros((n, count)), np.empty((n, n, count))
    for i in range(n):
        for j in range(n):
            cov[i, j].fill(first[i, j])
    work, moved = np.empty((n + 2, count)), np.empty((len(inputs), n, count))
    process_noises, parents = (
        np.empty((n_times, count)),
        np.empty((n_times, count), np.int32),
    )
    level, spare = np.zeros(count), np.empty(count)
    weights, loglik = np.full(count, 1 / count), 0.0
    for t in range(n_times):
        step = spread * np.sqrt(1 - memory**2) if t else spread
        for p in range(count):
            level[p] = memory * level[p] + step * shocks[t, p]
        for p in range(count):
            process_noises[t, p] = process_noise[t] * np.exp(level[p] - 0.5 * spread**2)
            cov[signal, signal, p] += process_noises[t, p]
            parents[t, p] = p
        _observe(starts, white, data[t], mean, cov, work)
        density, squares = _reweigh(weights, work[n], work[n + 1])
        loglik += density
        _advance_mean(coefs, starts, mean, work)
        _advance_covariance(coefs, starts, inputs, cov, work, moved)
        if squares * count > 2:  # under half of them still count
            _systematic(weights, philox(0, t, series, _RESAMPLE, seed)[0], parents[t])
            weights.fill(1 / count)
            _take(level, parents[t], spare)
            for i in range(n):
                _take(mean[i], parents[t], spare)
                for j in range(i, n):
                    _take(cov[i, j], parents[t], spare)

    chosen, paths = np.empty(n_paths, np.int32), np.empty((n_paths, n_times))
    _systematic(weights, philox(0, 0, series, _DRAW, seed)[0], chosen)
    for t in range(n_times - 1, -1, -1):
        for path in range(n_paths):
            chosen[path] = parents[t, chosen[path]]
            paths[path, t] = process_noises[t, chosen[path]]
    return loglik, paths


@compiled
def smooth_paths(
    coefs: Array,
    starts: Array,
    inputs: Array,
    white: float,
    first: Array,
    paths: Array,
    data: Array,
    with_variances: bool,
) -> tuple[Array, Array]:
    """Give the signal's mean and variance along each draw of its process noise."""
    means, variances = np.empty(paths.shape), np.zeros(paths.shape)
    groups, row = np.zeros(len(inputs), np.int64), data.reshape(1, -1)
    groups[-1] = 1
    for path in range(len(paths)):
        gains, spreads, rows = covariances(
            coefs, starts, inputs, white, first, paths[path]
        )
        mean = smooth_groups(coefs, starts, groups, gains, spreads, rows, row)[1, 0]
        for t in range(len(mean)):
            means[path, t] = mean[t]
        if with_variances:
            variance = smooth_variances(coefs, starts, gains, spreads, rows)[0]
            for t in range(len(mean)):
                variances[path, t] = variance[t]
    return means, variances
