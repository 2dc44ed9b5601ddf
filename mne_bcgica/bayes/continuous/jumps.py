"""A sensor's jumps: steps far out in the tails, abrupt, and in one channel alone."""

from dataclasses import dataclass

import numpy as np

from ...core.store import record
from . import tuned

_MAD = 1.4826  # a normal standard deviation, in median absolute deviations
_MOST_STEPS = 4000  # enough for the covariance of some hundred channels
_RINGING = 4  # samples to each side over which an anti-alias filter spreads a jump
_FAR = np.array([-4, -3, 3, 4])  # samples from a step
_RIDGE = 1e-6  # of the mean variance


@record("sensor steps")
@dataclass
class Steps:
    """How the channels usually change from one sample to the next.

    A step is normal with this precision, or else a jump of any size in one channel.
    """

    sizes: np.ndarray
    precision: np.ndarray

    @classmethod
    def of(cls, segments: list[np.ndarray], span: np.ndarray) -> "Steps":
        """Learn them from (channels, times) data that lie in the columns ``span``."""
        stride = max(sum(x.shape[1] for x in segments) // _MOST_STEPS, 1) | 1
        steps = np.hstack([x[:, 1::stride] - x[:, :-1:stride] for x in segments])
        sizes = _MAD * np.median(np.abs(steps), axis=1)
        sizes = np.where(sizes > 0, sizes, steps.std(axis=1))  # coarsely quantised
        usual = np.all(np.abs(steps) <= tuned.JUMP_SIZE * sizes[:, None], axis=0)
        steps = span.T @ (steps[:, usual] if usual.mean() > 0.5 else steps)
        powers, axes = np.linalg.eigh(steps @ steps.T / steps.shape[1])
        floor = np.median(powers) + _RIDGE * powers.mean()
        axes = span @ axes
        return cls(sizes, axes / np.maximum(powers, floor) @ axes.T)

    def remove_jumps(self, data: np.ndarray) -> list[tuple[int, int]]:
        """Take the jumps out, in place; give each one's channel and sample."""
        found, limits = [], tuned.JUMP_SIZE * self.sizes
        for channel, row in enumerate(data):
            steps = np.abs(row[1:] - row[:-1])
            if not len(steps) or steps.max() <= limits[channel]:
                continue
            padded, large = (
                np.pad(steps, _RINGING),
                np.flatnonzero(steps > limits[channel]),
            )
            around = padded[large[:, None] + _RINGING + _FAR]
            abrupt = large[steps[large] > tuned.JUMP_ABRUPTNESS * around.max(axis=1)]
            for t in abrupt[np.argsort(-steps[abrupt])]:
                if self._is_alone(data[:, t + 1] - data[:, t], channel):
                    self._mend(data, channel, t)
                    found.append((channel, int(t) + 1))
        return found

    def _is_alone(self, step: np.ndarray, channel: int) -> bool:
        pull = self.precision @ step
        own = pull[channel] ** 2 / self.precision[channel, channel]
        others = step @ pull - own - len(step)
        least = max(tuned.JUMP_SHARE * (own + others), tuned.JUMP_SIZE**2 / 2)
        return bool(own > least)

    def _mend(self, data: np.ndarray, channel: int, t: int) -> None:
        """Put in place of the steps about ``t`` what the other channels predict."""
        near = slice(max(t - _RINGING, 0), min(t + _RINGING + 2, data.shape[1]))
        weights = self.precision[channel] / self.precision[channel, channel]
        excess = weights @ (data[:, near] - data[:, near.start, None])
        data[channel, near] -= excess
        data[channel, near.stop :] -= excess[-1]
