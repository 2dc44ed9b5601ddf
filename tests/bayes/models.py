"""A state-space model written out in full: to draw from, and to hand to peers."""

import numpy as np

from mne_bcgica.bayes.trials.noise_model import NoiseModel

NOISE = NoiseModel(
    sfreq=200.0,
    mains=np.array([50.0]),
    partials=np.array([0.8, -0.4, 0.2, -0.1, 0.1]),
    background=1.0,
    sensor=0.5,
    drift=1e-4,
    slope=1e-2,
    wander=1e-3,
    diffuse=50.0,
)
SIGNAL = -np.poly([0.9 * np.exp(0.3j), 0.9 * np.exp(-0.3j), 0.5, 0.3]).real[1:]


def matrices(model):
    """Give the transition matrix, and the matrix that picks each block's value."""
    n, heads = len(model.coefs), model.starts[:-1]
    transition = np.eye(n, k=-1)
    for start, stop in zip(heads, model.starts[1:], strict=True):
        transition[start] = 0
        transition[start, start:stop] = model.coefs[start:stop]
    return transition, np.eye(n)[heads]


def draw(model, n_series, spread=0.0, memory=0.0, seed=0):
    """Draw data, and the signal in them, with a log variance that wanders."""
    rng = np.random.default_rng(seed)
    transition, heads = matrices(model)
    state = rng.multivariate_normal(0 * model.coefs, model.first, n_series)
    level, blocks = spread * rng.standard_normal(n_series), []
    for process_noise in model.process_noise:
        size = np.sqrt(process_noise * np.exp(level - spread**2 / 2))
        state += np.outer(size * rng.standard_normal(n_series), heads[-1])
        blocks.append(state @ heads.T)
        inputs = np.sqrt(model.inputs) * rng.standard_normal((n_series, len(heads)))
        state = state @ transition.T + inputs @ heads
        level = memory * level + rng.normal(
            0, spread * np.sqrt(1 - memory**2), n_series
        )
    total = np.sum(blocks, axis=-1).T
    return rng.normal(total, np.sqrt(model.white)), np.array(blocks)[..., -1].T


def in_statsmodels(model, series):
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    transition, heads = matrices(model)
    peer = KalmanSmoother(1, len(transition), len(heads), tolerance=0)
    peer.bind(series[:, None].copy())
    inputs = np.repeat(np.diag(model.inputs)[..., None], len(series), axis=-1)
    inputs[-1, -1, :-1] = model.process_noise[1:]
    peer["design"], peer["obs_cov"] = heads.sum(axis=0)[None], [[model.white]]
    peer["transition"], peer["selection"], peer["state_cov"] = (
        transition,
        heads.T,
        inputs,
    )
    first = model.first + model.process_noise[0] * np.outer(heads[-1], heads[-1])
    peer.initialize_known(np.zeros(len(first)), first)
    return peer
