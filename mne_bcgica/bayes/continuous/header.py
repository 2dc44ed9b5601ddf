"""Telling MNE the rank that the multipoles leave."""

from dataclasses import dataclass

import mne
import numpy as np
from mne.io.constants import FIFF

from ...core.channels import ssp_projector
from ...core.coils import fit_sphere
from ...core.data import Inst
from ...core.transformer import Change
from .fit import Group
from .helmet import OUTER_ORDER

_NO_DATE = (0, 2**31 - 1)  # as MNE writes it


@dataclass
class ReducingChange(Change):
    """A change that leaves a group of MEG channels with fewer dimensions.

    Beamformers and inverse solutions read the rank from the header's record of a
    multipole expansion, so it gets one, as from ``maxwell_filter``.
    """

    group: Group | None = None

    def write(self, inst: Inst) -> Inst:
        """Make this change to a loaded Raw."""
        super().write(inst)
        if self.group is not None:
            inst.info["proc_history"].insert(0, _record(inst, self.group))
        return inst


def _record(raw: mne.io.BaseRaw, group: Group) -> dict:
    info = raw.info
    good = [info.ch_names[i] for i in mne.pick_types(info, meg=True, ref_meg=False)]
    others = (raw.get_data([name]) for name in set(good) - set(group.ch_names))
    rank = len(group.whole) + sum(bool(np.ptp(row) > 0) for row in others)
    # MNE takes one off for each projector, but these dimensions all survive them.
    n_projectors = len(good) - round(np.trace(ssp_projector(info["projs"], good)))
    n_free = min(rank + n_projectors, len(good))
    order = int(np.ceil(np.sqrt(n_free + 1))) - 1
    components = np.ones(
        (order + 1) ** 2 - 1 + OUTER_ORDER * (OUTER_ORDER + 2), np.int32
    )
    components[n_free : (order + 1) ** 2 - 1] = 0
    places = np.array(
        [info["chs"][info.ch_names.index(n)]["loc"][:3] for n in group.ch_names]
    )
    expansion = {
        "in_order": order,
        "out_order": OUTER_ORDER,
        "nchan": len(group.ch_names),
        "origin": fit_sphere(places)[0].astype(np.float32),
        "job": FIFF.FIFFV_SSS_JOB_FILTER,
        "nfree": n_free,
        "frame": FIFF.FIFFV_COORD_DEVICE,
        "components": components,
    }
    secs, usecs = _NO_DATE
    return {
        "max_info": {"sss_info": expansion, "max_st": {}, "sss_cal": {}, "sss_ctc": {}},
        "block_id": {
            "version": FIFF.FIFFC_VERSION,
            "machid": np.zeros(2, np.int32),
            "secs": secs,
            "usecs": usecs,
        },
        "date": _NO_DATE,
        "creator": "mne-bcgica BayesDenoiser",
        "experimenter": "",
    }
