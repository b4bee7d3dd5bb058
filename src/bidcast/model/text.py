"""Plain text for people, in which users' names stay text."""

from collections.abc import Sequence
from unicodedata import combining, east_asian_width


def printable(text: str) -> str:
    """Escape what a terminal would obey rather than show. Use it on every user's name."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def table(header: Sequence[str], rows: Sequence[Sequence[object]], align: str = "") -> str:
    """Columns of escaped text. ``align`` has ``<`` or ``>`` for each; the default is left."""
    cells = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        padded = []
        for cell, width, side in zip(row, widths, align.ljust(len(row), "<"), strict=True):
            gap = " " * (width - _width(cell))
            padded.append(gap + cell if side == ">" else cell + gap)
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    spacing = (character for character in text if not combining(character))
    return sum(2 if east_asian_width(character) in "WF" else 1 for character in spacing)
