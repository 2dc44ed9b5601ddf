"""From format version 1 to the current one. No other module knows version 1.

Version 1 held every attribute of a step that ended in an underscore, and each record
under the names of its class and fields. The names on the left are frozen.
"""

import inspect
from typing import Any

import mne
import numpy as np

State = dict[str, Any]

# A class: its record's name, and the fields that are now called otherwise.
_RECORDS: dict[str, tuple[str, dict[str, str]]] = {
    "BayesFit": ("bayes model", {"frame": "preprocessing"}),
    "Cluster": ("cluster", {}),
    "ComponentView": ("component view", {}),
    "FilterRecipe": ("beamformer", {}),
    "Multipoles": ("multipoles", {}),
    "NoiseModel": ("noise model", {}),
    "Preview": ("preview", {}),
    "PulseChecks": ("pulse checks", {}),
    "TrialFrame": ("preprocessing", {}),
    "TrialView": (
        "trial view",
        {"drive": "process_noise", "drive_times": "process_times"},
    ),
}

# A class: its private attributes. Public ones only lose their underscore.
_PULSE = {"_beat_source_": "beat_source", "_checks_": "checks"}
_STEPS = {
    "Transformer": {
        "_fitted_by_": "fitted_by",
        "_fit_warnings_": "fit_warnings",
        "_preview_": "preview",
    },
    "GradientCleaner": {"_markers_": "marker_times", "_activity_": "fast_activity"},
    "BCGCleaner": _PULSE | {"_n_loops_": "n_loops"},
    "AverageSubtraction": _PULSE | {"_delay_": "artifact_delay"},
    "BCGICA": _PULSE | {"_shares_": "locked_shares", "_fitted_beats_": "fitted_beats"},
    "BayesDenoiser": {"_model_": "model", "_view_": "view"},
    "TDSEP": {
        "_exclude_": "exclusion_rule",
        "_info_": "info",
        "_lines_": "mains_lines",
        "_noise_": "sensor_noise",
        "_pure_": "pure_artifacts",
        "_split_": "mains_split_off",
        "_view_": "view",
    },
    "MuscleCleaner": {
        "_eyes_": "ocular_filters",
        "_hop_": "hop",
        "_info_": "info",
        "_maps_": "patterns",
        "_quiet_": "quiet_model",
        "_scale_": "channel_scales",
        "_seconds_": "duration",
        "_telling_": "emg_bins",
    },
    "NModeSVD": {"_info_": "info", "_scale_": "channel_scales"},
    "LCPW": {"_n_trials_": "n_trials", "_recipe_": "beamformer"},
}


def upgrade_record(name: str, fields: State) -> tuple[str, State]:
    """Give a record's current name and fields. A user's own stays as it is."""
    name, renamed = _RECORDS.get(name, (name, {}))
    return name, {renamed.get(field, field): value for field, value in fields.items()}


def upgrade_step(cls: Any, settings: State, attributes: State) -> tuple[State, State]:
    """Give a step's current settings and state. A user's own attributes stay."""
    names = {f"{name}_": name for name, own in cls._saved.items() if own == f"{name}_"}
    for base in cls.__mro__:
        names |= _STEPS.get(base.__name__, {}) if _is_ours(base) else {}
    state = {names.get(name, name): item for name, item in attributes.items()}
    if "unrepaired" in cls._saved:  # BCGCleaner, which removed the pulse alone
        if "motion" in inspect.signature(cls).parameters:
            settings = {"motion": False} | settings
        if "beats" in state:
            none = {"vibration": np.empty(0), "unrepaired": np.empty((0, 2))}
            state |= none | {"motion": mne.Annotations([], [], [])}
    if "responses" in cls._saved and "runs" in state:  # GradientCleaner sought none
        state["responses"] = {"kept": [], "weakened": []}
        state["lines"] = np.empty(0)
    return settings, state


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("mne_bcgica.")
