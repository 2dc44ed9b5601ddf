"""One equivalent dipole for each spatial pattern."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from ..core.channels import match_channels
from ..core.coils import fit_sphere
from ..core.log import progress, warn


def fit_patterns(
    info: mne.Info,
    names: Sequence[str],
    patterns: np.ndarray,
    noise: np.ndarray,
    numbers: Sequence[int],
    bem: Any,
    trans: Any,
    cov: mne.Covariance | None,
) -> mne.Dipole:
    """Fit some columns of ``patterns``, which lie on the channels ``names``.

    Without ``cov``, the noise is the other patterns plus the variances ``noise``.
    """
    info, bem = _usable(info, names, bem)
    picks = match_channels(info, names)
    data = np.zeros((len(info.ch_names), patterns.shape[1]))
    data[picks] = patterns
    evoked = mne.EvokedArray(data, info.copy(), verbose="error")
    sensors = mne.pick_types(info, meg=True, eeg=True, ref_meg=False, exclude=())
    evoked.info["bads"] = [info.ch_names[i] for i in np.setdiff1d(sensors, picks)]
    if "eeg" in info.get_channel_types(picks):
        evoked.set_eeg_reference(projection=True, ch_type="eeg", verbose="error")
    if bem is None:
        try:
            bem = mne.make_sphere_model("auto", "auto", info)
        except (RuntimeError, ValueError) as error:
            raise ValueError(
                "A head model cannot be made without digitised head points. Set a "
                "montage, or pass bem, such as mne.make_sphere_model((0, 0, 0.04))."
            ) from error
    fits = []
    for number in progress(numbers, "Fitting dipoles"):
        others = np.delete(patterns, number, axis=1)
        matrix = others @ others.T + np.diag(noise)
        own = mne.Covariance(matrix, list(names), [], [], nfree=1, verbose="error")
        time = evoked.times[number]
        one = evoked.copy().crop(time, time)
        fits.append(mne.fit_dipole(one, own if cov is None else cov, bem, trans)[0])
    fields = ("pos", "amplitude", "ori", "gof")
    columns = (np.concatenate([getattr(fit, name) for fit in fits]) for name in fields)
    return mne.Dipole(np.arange(len(fits), dtype=float), *columns)


def _usable(info: mne.Info, names: Sequence[str], bem: Any) -> tuple[mne.Info, Any]:
    """Give sensors and a head model that MNE can make a forward model of."""
    if not info.compensation_grade:  # only then does it need the reference sensors
        kept = np.flatnonzero(np.array(info.get_channel_types()) != "ref_meg")
        info = mne.pick_info(info, kept, verbose="error")
    meg = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
    if not len(meg) or info["dev_head_t"] is not None:
        return info, bem
    info = info.copy()
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    types = set(info.get_channel_types(list(names)))
    if not types & {"mag", "grad"}:
        return info, bem
    sphere = bem is None or (isinstance(bem, dict) and bem["is_sphere"])
    if not sphere or "eeg" in types:
        raise ValueError(
            "The recording has no head position, so its MEG sensors cannot be placed "
            'on a head model or among electrodes. Set info["dev_head_t"] before '
            'fitting the step, or fit it with picks="meg" and use a sphere.'
        )
    warn(
        "The recording has no head position, so the dipoles are in device coordinates."
    )
    if bem is None:
        centre = fit_sphere(np.array([info["chs"][pick]["loc"][:3] for pick in meg]))[0]
        bem = mne.make_sphere_model(centre, None, verbose="error")
    return info, bem
