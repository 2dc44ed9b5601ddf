"""What the head does beside beating: steps 5 to 7 of docs/methods/pulse/cleaner.md."""

from dataclasses import dataclass, field

import numpy as np

from .loops import regress_bands
from .movements import Events, movements_in, remove_movements
from .subbands import Subbands
from .vibration import LOWEST, brain_prior, remove_vibration

_N_MAPS = 3  # a rigid body turns about three axes
FEWEST_CHANNELS = 8  # with fewer, those maps leave too little to tell the brain by


@dataclass
class Motion:
    """A block's movement and vibration."""

    artifact: np.ndarray | None = None  # to be subtracted, if there is any
    events: Events = field(default_factory=Events)
    vibration: np.ndarray = field(default_factory=lambda: np.empty(0))  # bands, in Hz


def estimate_motion(
    data: np.ndarray,
    sfreq: float,
    pulse: np.ndarray,
    good: np.ndarray,
    loops: np.ndarray,
    places: np.ndarray | None,
) -> Motion:
    """Estimate motion in (channels, times) ``data``, from which the pulse is gone.

    ``pulse`` is that artifact, at any rate. ``places`` are the electrodes' positions.
    """
    live = np.flatnonzero(np.ptp(data[:, ::7], axis=1) > 0)
    if not len(live) or (len(live) < FEWEST_CHANNELS and not len(loops)):
        return Motion()
    whole = len(live) == len(data)
    subbands, motion = Subbands(data if whole else data[live], sfreq, good), Motion()
    sensed = np.zeros(len(subbands.bands))
    if len(loops):
        sensors = Subbands(loops, sfreq, good)
        sensed = regress_bands(subbands, sensors, subbands.between(LOWEST, np.inf))
    if subbands.rank >= FEWEST_CHANNELS:
        # Step 5. The slope leaves out drift, which is no motion of the head.
        slopes = np.diff(pulse[live])
        maps = np.linalg.eigh(slopes @ slopes.T)[1][:, -_N_MAPS:]
        motion.events = remove_movements(subbands, maps)
        prior = brain_prior(subbands, None if places is None else places[live])
        motion.vibration = remove_vibration(subbands, maps, prior, sensed)
    if len(loops):
        motion.events.movements += movements_in(sensors)
    if (taken := subbands.taken()) is not None:
        motion.artifact = taken if whole else np.eye(len(data))[:, live] @ taken
    return motion
