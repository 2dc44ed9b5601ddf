"""What each channel is, and which channels a step works on."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import mne
import numpy as np
from scipy.linalg import orth

from .mne_versions import standard_montage

BRAIN = ("eeg", "mag", "grad", "seeg", "ecog", "dbs")

# Tried on a name in lower case, in order. A keyword may carry a one-letter side or
# direction (VEOG, EOGl), but must not be the inside of a longer word.
_ROLE_PATTERNS = {
    role: re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])")
    for role, pattern in {
        "ecg": r"[lr]?e[ck]g(?:[lr]|i{1,3}|v|av[lrf])?",
        "eog": r"(?:[lr]?[vh]?|[bis])eog(?:[vh]?[lrud]?|left|right)|[vh]eo[lrud]?"
        r"|[lr]oc",
        "emg": r"(?:[lr]|chin|leg)?emg(?:[lr]|chin|left|right)?|chin",
        "cwl": r"cwl|cw(?=[ _-]?\d)",
        "misc": r"acc(?:el)?[xyz]?|gyro[xyz]?|resp(?:iration)?|gsr|eda|ppg|pleth"
        r"|trig(?:ger)?|status|aux",
    }.items()
}
_DRESS = re.compile(r"^eeg[ _:-]+|[ _:-]+(?:ref|le|ar|avg)$")
_SAME_VECTOR = 1e-2  # MNE's limit for counting projectors as independent
_FRONT = 0.15  # the share of an array's depth that counts as above the eyes
_FOREHEAD = 0.05  # metres before the ears, at the least
_FRONTAL_NAME = re.compile(r"fp[z12]|af[z3-8]|f[789]|f10")


def channel_roles(info: mne.Info) -> np.ndarray:
    """Give each channel's type, believing its name over a type of EEG or misc.

    Files from scanners type every channel as EEG. The roles are MNE's channel
    types, and ``"cwl"`` for carbon-wire loops.
    """
    roles = info.get_channel_types()
    for index, name in enumerate(info.ch_names):
        if roles[index] in ("eeg", "misc", "bio"):
            named = (r for r, p in _ROLE_PATTERNS.items() if p.search(name.lower()))
            roles[index] = next(named, roles[index])
    return np.array(roles)


def bare_name(name: str) -> str:
    """Reduce ``"EEG Fp1-Ref"``, ``"FP1"`` or ``"Fp1."`` to ``"fp1"``."""
    return _DRESS.sub("", name.strip().lower()).strip(". ")


def pick_channels(
    info: mne.Info, picks: Any = None, roles: Collection[str] = BRAIN
) -> np.ndarray:
    """Give the indices, ascending, of the good channels that have one of ``roles``.

    ``picks`` narrows the choice, and means what it means in MNE.
    """
    keep = np.isin(channel_roles(info), list(roles))
    keep &= ~np.isin(info.ch_names, info["bads"])
    if picks is not None:
        # MNE resolves picks in public only on an object with data.
        probe = mne.io.RawArray(np.zeros((len(keep), 1)), info, verbose="error")
        keep &= np.isin(info.ch_names, probe.pick(picks, verbose="error").ch_names)
    return np.flatnonzero(keep)


def match_channels(info: mne.Info, names: Sequence[str]) -> np.ndarray:
    """Give the indices of ``names``, in that order; all must be there, and good."""
    index = {name: i for i, name in enumerate(info.ch_names)}
    if missing := [name for name in names if name not in index]:
        raise ValueError(
            f"The step was fitted on channels that this recording lacks: "
            f"{list_names(missing)}. Fit it on the channels that both have."
        )
    if bad := [name for name in names if name in info["bads"]]:
        raise ValueError(
            f"The step was fitted on channels that are bad in this recording: "
            f"{list_names(bad)}. Mark them as bad before fitting, or interpolate them."
        )
    return np.array([index[name] for name in names], dtype=int)


def list_names(names: Sequence[str], most: int = 8) -> str:
    """Join names for a message, cutting a long list short."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def with_positions(info: mne.Info) -> mne.Info | None:
    """Give a copy of ``info`` that maps can be drawn on, or ``None``.

    EEG channels with no positions get those of their standard 10-05 names. Channels
    that still have none are dropped, so match the result by name.
    """
    info = info.copy()
    placed = _placed(info)
    if not placed.any():
        montage = standard_montage()
        positions = montage.get_positions()
        known = {name.lower(): xyz for name, xyz in positions["ch_pos"].items()}
        eeg = [info.ch_names[i] for i in mne.pick_types(info, eeg=True, exclude=())]
        positions["ch_pos"] = {
            name: known[bare_name(name)] for name in eeg if bare_name(name) in known
        }
        if not positions["ch_pos"]:
            return None
        montage = mne.channels.make_dig_montage(**positions)
        info.set_montage(montage, on_missing="ignore", verbose="error")
        placed = _placed(info)
    if placed.sum() < 4:
        return None
    return mne.pick_info(info, np.flatnonzero(placed), verbose="error")


def _placed(info: mne.Info) -> np.ndarray:
    xyz = np.array([channel["loc"][:3] for channel in info["chs"]])
    return np.isfinite(xyz).all(axis=1) & xyz.any(axis=1)


def frontal_channels(info: mne.Info) -> np.ndarray | None:
    """Flag the channels near the eyes, by name or place; ``None`` if neither tells."""
    named = np.array(
        [bool(_FRONTAL_NAME.fullmatch(bare_name(name))) for name in info.ch_names]
    )
    placed = with_positions(info)
    if placed is None:
        return named if named.any() else None
    forward = np.array([channel["loc"][1] for channel in placed["chs"]])
    front = forward >= max(forward.max() - _FRONT * np.ptp(forward), _FOREHEAD)
    return named | np.isin(info.ch_names, np.array(placed.ch_names)[front])


def ssp_projector(
    projs: Sequence[mne.Projection], names: Sequence[str], *more: np.ndarray
) -> np.ndarray:
    """Give the matrix that takes ``projs``, and ``more`` vectors, out of ``names``."""
    vectors = list(more)
    for proj in projs:
        for row in proj["data"]["data"]:
            entries = dict(zip(proj["data"]["col_names"], row, strict=True))
            vectors.append(np.array([entries.get(name, 0) for name in names], float))
    unit = [vector / np.linalg.norm(vector) for vector in vectors if vector.any()]
    removed = orth(np.reshape(unit, (-1, len(names))).T, _SAME_VECTOR)
    return np.eye(len(names)) - removed @ removed.T
