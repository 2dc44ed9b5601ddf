from .eeg import simulate_eeg
from .gradient import add_gradient
from .meg import simulate_meg
from .muscle import add_muscle
from .phantom import simulate_phantom
from .pulse import add_pulse, simulate_beats
from .responses import add_responses
from .rhythms import add_rhythms
from .scanner import simulate_scan

__all__ = [
    "add_gradient",
    "add_muscle",
    "add_pulse",
    "add_responses",
    "add_rhythms",
    "simulate_beats",
    "simulate_eeg",
    "simulate_meg",
    "simulate_phantom",
    "simulate_scan",
]
