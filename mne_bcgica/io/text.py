"""Text in and out: files as people save them, and names that must stay text."""

import codecs
import re
import sys

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_SIGNED_NUMBER = re.compile(r"[+-][\d.]*(?:[eE][+-]?\d+)?")
_SURROGATE = re.compile(r"[\ud800-\udfff]")


def decode_lines(content: bytes) -> list[str]:
    """Give the lines of a text file in UTF-8, -16, -32 or Windows' Latin-1."""
    text = content.decode(_encoding(content), errors="replace")
    # DOS ends a file with Ctrl-Z, and a recorder that crashed with zeros.
    return re.split(r"\r*\n|\r", text.replace("\ufeff", "").rstrip("\x1a\x00"))


def _encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero that goes with each ASCII character.
    start = content[:200]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > 0.4 * len(start) and all(start[1 - offset :: 2]):
            return encoding
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def one_line(text: object) -> str:
    """Drop what would break a line of a file, or steer a terminal."""
    return _SURROGATE.sub("?", _CONTROL.sub(" ", str(text)))


def spreadsheet_text(text: str) -> str:
    """Keep a spreadsheet from taking a cell for a formula."""
    # A double quote would open a quoted cell, with the formula inside it.
    text = one_line(text).replace('"', "'")
    risky = text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if risky and not _SIGNED_NUMBER.fullmatch(text) else text


def say(text: str, error: bool = False) -> None:
    """Print a line, whatever it holds and whatever the terminal's encoding."""
    stream = sys.stderr if error else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    line = one_line(text).encode(encoding, "replace").decode(encoding)
    print(line, file=stream, flush=True)
