"""Compiled Kalman recursions for a sum of autoregressive blocks and white noise.

Block ``b`` holds its newest value in state ``starts[b]`` and older ones after it, so a
transition is one dot product a block and a shift. The last block is the signal. The
covariances do not depend on the data: they are run once, and the series, which lie
along the last axis, share them.
"""

import numpy as np

from ...numerics.compilation import jit

compiled = jit(nogil=True, fastmath={"contract"}, error_model="numpy")
Array = np.ndarray


@compiled
def stationary_ar(partials: Array) -> tuple[Array, Array]:
    """Give the coefficients and autocovariance of an AR process of unit input."""
    order = len(partials)
    coefs, lags = np.zeros(order), np.zeros(order + 1)
    lags[0] = error = 1.0
    for m in range(order):
        old = coefs.copy()
        lags[m + 1] = partials[m] * error
        for i in range(m):
            lags[m + 1] += old[i] * lags[m - i]
            coefs[i] = old[i] - partials[m] * old[m - 1 - i]
        coefs[m] = partials[m]
        error *= 1 - partials[m] ** 2
    covariance = np.empty((order, order))
    for i in range(order):
        for j in range(order):
            covariance[i, j] = lags[abs(i - j)] / error
    return coefs, covariance


@compiled
def covariances(
    coefs: Array,
    starts: Array,
    inputs: Array,
    white: float,
    first: Array,
    process_noise: Array,
) -> tuple[Array, Array, Array]:
    """Give the gains, the innovation variances and each block's predicted row."""
    n, n_blocks, n_times = len(coefs), len(inputs), len(process_noise)
    gains, spreads = np.zeros((n_times, n)), np.empty(n_times)
    rows = np.empty((n_times, n_blocks, n))
    cov, moved = first.copy(), np.empty((n_blocks, n))
    signal = starts[n_blocks - 1]
    for t in range(n_times):
        cov[signal, signal] += process_noise[t]
        spread = white
        for b in range(n_blocks):
            for j in range(n):
                rows[t, b, j] = cov[starts[b], j]
                gains[t, j] += cov[starts[b], j]
        for b in range(n_blocks):
            spread += gains[t, starts[b]]
        spreads[t], precision = spread, 1 / spread
        for b in range(n_blocks):
            for j in range(n):
                moved[b, j] = 0.0
            for i in range(starts[b], starts[b + 1]):
                for j in range(n):
                    cov[i, j] -= gains[t, i] * gains[t, j] * precision
                    moved[b, j] += coefs[i] * cov[i, j]
        for i in range(n - 1, 0, -1):
            gains[t, i] *= precision
            for j in range(1, n):
                cov[i, j] = cov[i - 1, j - 1]
        gains[t, 0] *= precision
        for b in range(n_blocks):
            for j in range(1, n):
                cov[starts[b], j] = cov[j, starts[b]] = moved[b, j - 1]
        for b in range(n_blocks):
            for c in range(b + 1):
                total = inputs[b] if b == c else 0.0
                for j in range(starts[c], starts[c + 1]):
                    total += coefs[j] * moved[b, j]
                cov[starts[b], starts[c]] = cov[starts[c], starts[b]] = total
    return gains, spreads, rows


@compiled
def innovations(
    coefs: Array, starts: Array, gains: Array, data: Array, predicted: Array
) -> Array:
    """Give the prediction errors; fill ``predicted`` with its last blocks' means."""
    n_times, n_series = data.shape
    n_blocks, n_kept = len(starts) - 1, len(predicted)
    errors = data.copy()
    mean, head = np.zeros((len(coefs), n_series)), np.empty(n_series)
    for t in range(n_times):
        error = errors[t]
        for b in range(n_blocks):
            row = mean[starts[b]]
            for k in range(n_series):
                error[k] -= row[k]
        for b in range(n_kept):
            for k in range(n_series):
                predicted[b, t, k] = mean[starts[n_blocks - n_kept + b], k]
        for b in range(n_blocks):
            last = starts[b + 1] - 1
            coef, gain, row = coefs[last], gains[t, last], mean[last]
            for k in range(n_series):
                head[k] = coef * (row[k] + gain * error[k])
            for i in range(last - 1, starts[b] - 1, -1):
                coef, gain, row, older = coefs[i], gains[t, i], mean[i], mean[i + 1]
                for k in range(n_series):
                    value = row[k] + gain * error[k]
                    older[k] = value
                    head[k] += coef * value
            row = mean[starts[b]]
            for k in range(n_series):
                row[k] = head[k]
    return errors


@compiled
def batch_gains(
    coefs: Array,
    starts: Array,
    inputs: Array,
    white: Array,
    first: Array,
    process_noise: Array,
) -> tuple[Array, Array]:
    """Give the gains and innovation variances of models that lie along axis 0."""
    gains = np.empty((*process_noise.shape, coefs.shape[1]))
    spreads = np.empty(process_noise.shape)
    for m in range(len(coefs)):
        gains[m], spreads[m], _ = covariances(
            coefs[m], starts, inputs[m], white[m], first[m], process_noise[m]
        )
    return gains, spreads


@compiled
def batch_innovations(
    coefs: Array, starts: Array, gains: Array, data: Array, which: Array
) -> Array:
    """Give each model's prediction errors in ``data[which[model]]``."""
    errors, none = np.empty((len(coefs), *data.shape[1:])), np.empty((0, 0, 0))
    for m in range(len(coefs)):
        own = innovations(coefs[m], starts, gains[m], data[which[m]], none)
        for t in range(own.shape[0]):
            for k in range(own.shape[1]):
                errors[m, t, k] = own[t, k]
    return errors


@compiled
def smooth_means(
    coefs: Array, starts: Array, gains: Array, rows: Array, scaled: Array, parts: Array
) -> Array:
    """Turn predicted ``parts`` into smoothed ones; give the signal input's score.

    ``scaled`` holds the prediction errors over their variances.
    """
    n_times, n_series = scaled.shape
    n, n_blocks, n_kept = len(coefs), len(starts) - 1, len(parts)
    score, back = np.empty((n_times, n_series)), np.zeros((n, n_series))
    head, pull = np.empty(n_series), np.empty(n_series)
    for t in range(n_times - 1, -1, -1):
        for k in range(n_series):
            pull[k] = scaled[t, k]
        for b in range(n_blocks):
            for k in range(n_series):
                head[k] = back[starts[b], k]
            for i in range(starts[b], starts[b + 1]):
                inside = i + 1 < starts[b + 1]
                for k in range(n_series):
                    value = coefs[i] * head[k] + (back[i + 1, k] if inside else 0.0)
                    back[i, k] = value
                    pull[k] -= gains[t, i] * value
        for b in range(n_blocks):
            for k in range(n_series):
                back[starts[b], k] += pull[k]
        for b in range(n_kept):
            for i in range(n):
                weight = rows[t, n_blocks - n_kept + b, i]
                for k in range(n_series):
                    parts[b, t, k] += weight * back[i, k]
        for k in range(n_series):
            score[t, k] = back[starts[n_blocks - 1], k]
    return score


@compiled
def _step_back(coefs: Array, starts: Array, matrix: Array, out: Array) -> None:
    """Set ``out`` to the transpose of (transition transposed, times ``matrix``)."""
    for b in range(len(starts) - 1):
        last = starts[b + 1] - 1
        for j in range(len(coefs)):
            head = matrix[starts[b], j]
            for i in range(starts[b], last):
                out[j, i] = coefs[i] * head + matrix[i + 1, j]
            out[j, last] = coefs[last] * head


@compiled
def smooth_variances(
    coefs: Array, starts: Array, gains: Array, spreads: Array, rows: Array
) -> tuple[Array, Array]:
    """Give the signal's posterior variance, and the variance of its input's score."""
    n, n_blocks, n_times = len(coefs), len(starts) - 1, len(spreads)
    variance, information = np.empty(n_times), np.empty(n_times)
    back, half, pull = np.zeros((n, n)), np.empty((n, n)), np.empty(n)
    signal = starts[n_blocks - 1]
    for t in range(n_times - 1, -1, -1):
        _step_back(coefs, starts, back, half)
        _step_back(coefs, starts, half, back)
        corner = 1 / spreads[t]
        pull.fill(0.0)
        for i in range(n):
            for j in range(n):
                pull[j] += back[i, j] * gains[t, i]
        for i in range(n):
            corner += pull[i] * gains[t, i]
        for b in range(n_blocks):
            for j in range(n):
                back[starts[b], j] -= pull[j]
                back[j, starts[b]] -= pull[j]
            for c in range(n_blocks):
                back[starts[b], starts[c]] += corner
        row = rows[t, n_blocks - 1]
        pull.fill(0.0)
        for i in range(n):
            for j in range(n):
                pull[j] += back[i, j] * row[i]
        left = row[signal]
        for i in range(n):
            left -= pull[i] * row[i]
        variance[t], information[t] = max(left, 0.0), back[signal, signal]
    return variance, information


@compiled
def smooth_groups(
    coefs: Array,
    starts: Array,
    groups: Array,
    gains: Array,
    spreads: Array,
    rows: Array,
    data: Array,
) -> Array:
    """Give the smoothed sum of each group of blocks, for a few long series."""
    n, n_blocks, (n_series, n_times) = len(coefs), len(groups), data.shape
    parts = np.zeros((groups.max() + 1, n_series, n_times))
    scaled, state = np.empty((n_series, n_times)), np.zeros((n_series, n))
    for t in range(n_times):
        for k in range(n_series):
            error = data[k, t]
            for b in range(n_blocks):
                error -= state[k, starts[b]]
                parts[groups[b], k, t] += state[k, starts[b]]
            scaled[k, t] = error / spreads[t]
            for b in range(n_blocks):
                head = newer = 0.0
                for i in range(starts[b], starts[b + 1]):
                    value = state[k, i] + gains[t, i] * error
                    state[k, i], newer = newer, value
                    head += coefs[i] * value
                state[k, starts[b]] = head
    state.fill(0.0)
    summed = np.empty((len(parts), n))
    for t in range(n_times - 1, -1, -1):
        summed.fill(0.0)
        for b in range(n_blocks):
            for i in range(n):
                summed[groups[b], i] += rows[t, b, i]
        for k in range(n_series):
            pull = scaled[k, t]
            for b in range(n_blocks):
                head, older = state[k, starts[b]], 0.0
                for i in range(starts[b + 1] - 1, starts[b] - 1, -1):
                    value, older = coefs[i] * head + older, state[k, i]
                    state[k, i] = value
                    pull -= gains[t, i] * value
            for b in range(n_blocks):
                state[k, starts[b]] += pull
            for g in range(len(parts)):
                total = 0.0
                for i in range(n):
                    total += summed[g, i] * state[k, i]
                parts[g, k, t] += total
    return parts
