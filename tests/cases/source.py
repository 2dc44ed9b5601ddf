from heads import small_scene

import mne_bcgica as mb

from . import Case

CASES = [
    Case(
        "LCPW",
        lambda: mb.LCPW(*small_scene()[1:3]),
        lambda seed: small_scene(seed)[0][:6],
    )
]
