"""Time the `particles` library on a model that speed.py has written out.

It runs in an environment of its own. It prints its seconds, those of them that went to
the Kalman step below, which is not the library's, and the log-likelihood.
"""

import sys
import time

import numpy as np
import particles

saved = dict(np.load(sys.argv[1]))
transition, heads, data = saved["transition"], saved["heads"], saved["data"]
spread, memory, count = float(saved["spread"]), float(saved["memory"]), int(sys.argv[2])
n, seen, signal = len(transition), heads.sum(axis=0), heads[-1].argmax()
inputs = heads.T @ np.diag(saved["inputs"]) @ heads
rng = np.random.default_rng(0)


class RaoBlackwell(particles.FeynmanKac):
    """A particle is a row: log variance, log weight, mean and covariance."""

    seconds = 0.0

    def M0(self, N):
        state = np.concatenate([np.zeros(2 + n), saved["first"].ravel()])
        return self.M(0, np.tile(state, (N, 1)))

    def M(self, t, xp):
        start = time.perf_counter()
        moved = self.kalman_step(t, xp)
        self.seconds += time.perf_counter() - start
        return moved

    def kalman_step(self, t, xp):
        step = spread * np.sqrt(1 - memory**2) if t else spread
        level = memory * xp[:, 0] + step * rng.standard_normal(len(xp))
        mean, cov = xp[:, 2 : 2 + n], xp[:, 2 + n :].reshape(-1, n, n).copy()
        cov[:, signal, signal] += saved["process_noise"][t] * np.exp(
            level - spread**2 / 2
        )
        link = cov @ seen
        variance, error = link @ seen + saved["white"], data[t] - mean @ seen
        gain = link / variance[:, None]
        mean = (mean + gain * error[:, None]) @ transition.T
        cov -= gain[:, :, None] * link[:, None]
        cov = transition @ cov @ transition.T + inputs
        weight = -0.5 * (error**2 / variance + np.log(2 * np.pi * variance))
        return np.column_stack([level, weight, mean, cov.reshape(len(xp), -1)])

    def logG(self, t, xp, x):
        return x[:, 1]


times = []
for _ in range(4):  # the first also compiles the library's resampling
    smc = particles.SMC(fk=RaoBlackwell(len(data)), N=count, collect="off")
    start = time.perf_counter()
    smc.run()
    times.append((time.perf_counter() - start, smc.fk.seconds))
print(*min(times), smc.logLt)
