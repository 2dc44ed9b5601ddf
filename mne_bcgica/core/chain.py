"""``inst.apply``: several steps in a row, in place."""

from __future__ import annotations  # naming mne.Report would import it

import mne
import numpy as np

from .data import KINDS, Inst, set_data
from .transformer import Transformer


def apply(inst: Inst, *steps: Transformer, report: mne.Report | None = None) -> Inst:
    """Run steps in order, in place.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked
        The data. If any step fails, they stay as they were before the first.
    *steps : Transformer
        The steps. One that you fitted, or read from a file, is used as it is; any
        other is fitted anew on the data as the steps before it left them.
    report : mne.Report | None
        A report, which gets one section a step.

    Returns
    -------
    Raw | Epochs | Evoked
        The same object.
    """
    for step in steps:
        if not isinstance(step, Transformer):
            raise TypeError(
                "Each step must be a Transformer, given as an argument of its own "
                f"and with its brackets, as in apply(BCGCleaner()); got {step!r}."
            )
        step._check_in_place(inst)
    if report is not None and not isinstance(report, mne.Report):
        raise TypeError(f"report must be an mne.Report or None, got {report!r}.")

    notes = inst.annotations.copy() if isinstance(inst, mne.io.BaseRaw) else None
    history = list(inst.info["proc_history"])
    originals: dict[int, np.ndarray] = {}
    try:
        for number, step in enumerate(steps, start=1):
            if (change := step._change_in_place(inst)) is not None:
                if number < len(steps) or report is not None:  # more can fail
                    for pick in set(change.picks.tolist()) - originals.keys():
                        originals[pick] = inst.get_data(picks=[pick])
                change.write(inst)
                del change
            if report is not None:
                name = type(step).__name__
                twice = sum(type(other) is type(step) for other in steps) > 1
                step.add_to_report(report, f"{name} (step {number})" if twice else name)
    except BaseException:
        for pick, data in originals.items():
            set_data(inst, np.array([pick]), data)
        inst.info["proc_history"][:] = history
        if notes is not None and len(notes) != len(inst.annotations):
            inst.annotations.delete(np.arange(len(inst.annotations)))
            inst.annotations.__iadd__(notes)
        raise
    return inst


def attach_apply() -> None:
    """Make :func:`apply` a method of MNE's classes, unless they have their own."""
    for cls in KINDS.values():
        if not hasattr(cls, "apply"):
            cls.apply = apply
