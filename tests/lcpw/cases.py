import mne_bcgica as mb
from tests.case import Case
from tests.lcpw.heads import small_scene

CASES = [
    Case(
        "LCPW",
        lambda: mb.LCPW(*small_scene()[1:3]),
        lambda seed: small_scene(seed)[0][:6],
    )
]
