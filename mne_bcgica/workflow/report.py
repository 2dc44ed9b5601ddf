"""The report of one recording: the verdict first, then the evidence."""

from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path

import mne

from ..core.report import html_table, html_warnings
from ..core.transformer import Transformer
from ..io.text import one_line
from .outcome import Outcome
from .settings import versions

_TAGS = ("mne-bcgica",)


def write_report(
    path: Path,
    name: str,
    outcome: Outcome,
    steps: Mapping[str, Transformer],
    methods: Sequence[str],
    settings: Mapping[str, object],
) -> None:
    """Write the report of the recording ``name``, with a section for each step."""
    report = mne.Report(title=one_line(name), verbose="error")
    report.add_html(_verdict(outcome), "Verdict", tags=_TAGS)
    for title, step in steps.items():
        try:
            step.add_to_report(report, title)
        except Exception as error:  # a picture is not worth the cleaned data
            outcome.warnings.append(
                f"The report's section '{title}' could not be drawn in full "
                f"({type(error).__name__}: {error}). Please report this."
            )
            report.add_html(_verdict(outcome), "Verdict", tags=_TAGS, replace=True)
    used = versions()
    opening = (
        f"The data were processed with mne-bcgica {used['mne-bcgica']} and MNE-Python "
        f"{used['mne']} (Gramfort et al., 2013, Frontiers in Neuroscience 7:267)."
    )
    paragraph = escape(" ".join([opening, *methods]))
    report.add_html(f"<p>{paragraph}</p>", "Methods paragraph", tags=_TAGS)
    rows = {key: one_line(value) for key, value in settings.items()} | used
    report.add_html(html_table(rows), "Settings and versions", tags=_TAGS)
    # MNE would take a name that ends in .h5 as a wish for HDF5.
    page = path.with_name(path.name + ".html")
    report.save(page, open_browser=False, verbose="error")
    page.replace(path)


def html_list(items: Sequence[str]) -> str:
    """Render sentences as a list of plain text."""
    body = "".join(f"<li>{escape(one_line(item))}</li>" for item in items)
    return f'<ul class="mb-0">{body}</ul>'


def _verdict(outcome: Outcome) -> str:
    style = "danger" if outcome.warnings else "success"
    text = (
        f'<div class="alert alert-{style}"><p class="fs-5 fw-bold mb-1">'
        f"{escape(outcome.verdict)}</p>{html_list(outcome.findings)}</div>"
        + html_warnings([one_line(warning) for warning in outcome.warnings])
    )
    if outcome.notes:
        text += f"<p class='fw-bold mb-1'>Notes</p>{html_list(outcome.notes)}"
    return text
