"""Prints reports in a terminal, and makes text that came from users safe to print."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stream_alloc.reports.content import ReportText

PIPE_WIDTH = 160
_TONES = {"plain": "bold", "good": "bold green", "warning": "bold yellow"}


def printable(text: str) -> str:
    """Make text safe to print, by spelling out terminal codes and line breaks."""
    return "".join(c if c.isprintable() or c == "\u200d" else repr(c)[1:-1] for c in text)


def print_findings(findings: "ReportText") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width, console.soft_wrap = PIPE_WIDTH, True

    def say(text: str, style: str | None = None) -> None:
        console.print(_encodable(printable(text), console.encoding), style=style)

    say(f"{findings.headline}.", "bold")
    for point in findings.points:
        say("")
        say(point.label, _TONES[point.tone])
        for line in point.lines:
            say(line)
    if findings.points:
        say("")
    for paragraph in (findings.basis, "", *findings.summary):
        say(paragraph)
    for listing in findings.listings:
        columns = (Column(heading, overflow="fold") for heading in listing.headings)
        table = Table(*columns, box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0), show_edge=False)
        for row in listing.rows:
            table.add_row(*(_encodable(printable(cell), console.encoding) for cell in row))
        say("")
        say(listing.title, "bold")
        console.print(table)
        say(listing.note, "dim")
    say("")
    for caution in findings.cautions:
        say(f"Note: {caution}")


def _encodable(text: str, encoding: str) -> str:
    """Replace the characters that this console cannot show."""
    if not encoding.startswith("utf"):
        text = text.translate(str.maketrans("“”’–", '""\'-')).replace("±", "+/-")
    return text.encode(encoding, "backslashreplace").decode(encoding)
