"""The group's table and page, with the recordings that need a look at the top."""

from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

import mne
import numpy as np

from ...core.report import html_table
from ...io.staging import staged, write_text
from ...io.text import one_line, spreadsheet_text
from ..report import html_list
from .sidecars import NA, Tsv
from .task import Record, Task

PAGE, TABLE = "group.html", "group.tsv"
_STATUSES = {"failed": "danger", "doubtful": "warning", "ok": "success"}
_MEASURES = {
    "n_volumes": ("Volumes", ".0f"),
    "n_beats": ("Beats", ".0f"),
    "heart_rate": ("Beats a minute", ".0f"),
    "signal_kept": ("Signal kept", ".0%"),
    "pulse_left": ("Pulse left", ".0%"),
    "rms_uv": ("RMS after (µV)", ".0f"),
}
_COLUMNS = ("recording", "status", *_MEASURES, "messages", "output", "report")
_OUTLYING = 3.0  # times the group's median size
_LEAST_GROUP = 4

Row = dict[str, Any]


def group_rows(records: Mapping[Task, Record]) -> list[Row]:
    """Give a row for each recording: failed ones, then doubtful, then the rest."""
    rows = [_row(task, record) for task, record in records.items()]
    sizes = [row["rms_uv"] for row in rows if row["rms_uv"]]
    if len(sizes) >= _LEAST_GROUP:
        usual = float(np.median(sizes))
        for row in rows:
            if row["rms_uv"] and not 1 / _OUTLYING < row["rms_uv"] / usual < _OUTLYING:
                row["status"] = "doubtful"
                row["messages"].append(
                    f"Its EEG is {row['rms_uv']:.3g} µV RMS after cleaning, and the "
                    f"group's median is {usual:.3g}."
                )
    order = list(_STATUSES)
    return sorted(
        rows,
        key=lambda x: (order.index(x["status"]), -len(x["messages"]), x["recording"]),
    )


def tally(statuses: Sequence[str]) -> str:
    """Count the recordings of each status in a sentence."""
    counts = ", ".join(f"{statuses.count(status)} {status}" for status in _STATUSES)
    return f"{len(statuses)} recording{'s' * (len(statuses) != 1)}: {counts}."


def write_group(folder: Path, records: Mapping[Task, Record], left: list[str]) -> None:
    """Write the table and the page. ``left`` names the recordings with no record."""
    rows = group_rows(records)
    flat = [row | {"messages": " ".join(row["messages"])} for row in rows]
    cells = [{key: _cell(row[key]) for key in _COLUMNS} for row in flat]
    write_text(folder / TABLE, Tsv(list(_COLUMNS), cells).text())

    titles = ("Recording", "Status", *(title for title, _ in _MEASURES.values()), "Why")
    head = "".join(f"<th>{escape(title)}</th>" for title in titles)
    text = (
        f'<p class="fs-5 fw-bold">{tally([row["status"] for row in rows])}</p>'
        f'<table class="table table-sm"><tr>{head}</tr>{"".join(map(_html, rows))}'
        "</table>"
    )
    if left:
        text += f"<p>Not cleaned yet, or changed since:</p>{html_list(left)}"
    report = mne.Report(title="Study", verbose="error")
    report.add_html(text, "Recordings", tags=("mne-bcgica",))
    text = html_table(_settings(records))
    report.add_html(text, "Settings and versions", tags=("mne-bcgica",))
    with staged([folder / PAGE], overwrite=True) as (place,):
        report.save(place, open_browser=False, verbose="error")


def _cell(value: Any) -> str:
    """Give text that stays text in a spreadsheet."""
    if value is None or value == "" or value != value:
        return NA
    return spreadsheet_text(value) if isinstance(value, str) else str(value)


def _settings(records: Mapping[Task, Record]) -> dict[str, str]:
    """Give the settings and versions that were used: all values, where runs differ."""
    used: dict[str, set[str]] = {}
    for record in records.values():
        for key, x in (record.get("Settings", {}) | record.get("Versions", {})).items():
            used.setdefault(key, set()).add(one_line(x))
    return {key: " or ".join(sorted(values)) for key, values in used.items()}


def _row(task: Task, record: Record) -> Row:
    row: Row = dict.fromkeys(_COLUMNS) | {"recording": task.name}
    if "Error" in record:
        messages = [record["Error"]]
        if task.output.exists():
            messages.append("The output of an earlier run is kept, and is out of date.")
        return row | {"status": "failed", "messages": messages}
    measures = {key: round(x, 2) for key, x in record["Measures"].items()}
    return (row | measures) | {
        "status": "doubtful" if record["Warnings"] else "ok",
        "messages": list(record["Warnings"]),
        "output": task.output.relative_to(task.output_root).as_posix(),
        "report": task.report.relative_to(task.output_root).as_posix(),
    }


def _html(row: Row) -> str:
    name = escape(one_line(row["recording"].rpartition("/")[2]))
    if row["report"]:
        name = f'<a href="{quote(row["report"], errors="replace")}">{name}</a>'
    numbers = (
        "" if row[key] is None else format(row[key], form)
        for key, (_, form) in _MEASURES.items()
    )
    cells = (name, row["status"], *numbers, html_list(row["messages"]))
    body = "".join(f"<td>{cell}</td>" for cell in cells)
    return f'<tr class="table-{_STATUSES[row["status"]]}">{body}</tr>'
