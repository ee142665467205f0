"""A summary on the terminal."""

import io
import re

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from vps_eval.reporting.tables import all_warnings, headline, tables_of
from vps_eval.statistics.verdict import Summary

# C0 and C1 controls but for tab and newline, bidirectional overrides, and surrogates, which no codec writes.
_UNSAFE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """`text` with each control character spelt out as an escape, so that it cannot drive a terminal."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text.replace("\r\n", "\n"))


def summary_text(summary: Summary) -> str:
    """What `print_summary` prints, without colours."""
    text = io.StringIO()
    print_summary(summary, Console(file=text, width=110, force_jupyter=False, force_terminal=False))
    return text.getvalue().rstrip()


def print_summary(summary: Summary, console: Console | None = None, verbose: bool = False) -> None:
    """Print the tables, the warnings and, last, the verdict, by default to stdout."""
    console = console or Console()

    def plain(text: str, style: str = "") -> Text:
        # Rich reads no markup or emoji codes in a Text.
        encodable = printable(text).encode(console.encoding, "backslashreplace").decode(console.encoding)
        return Text(encodable, style)

    console.print(plain(headline(summary), "bold"))
    for table in tables_of(summary):
        grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
        # Only the names wrap: a figure is never cut.
        grid.add_column(plain(table.columns[0]), overflow="fold")
        for index, column in enumerate(table.columns[1:], 1):
            short = all(len(row[index]) < 32 for row in table.rows if len(row) > 1)
            grid.add_column(plain(column), justify="right", no_wrap=short, overflow="fold")
        for row in table.rows:
            if len(row) == 1:
                grid.add_row()
            grid.add_row(*map(plain, row), style="italic" if len(row) == 1 else None)
        console.print()
        console.print(plain(table.title, "bold"))
        console.print(grid)
        if table.note:
            console.print(plain(table.note, "dim"))
    console.print()
    for warning in all_warnings(summary):
        console.print(plain(f"Warning: {warning}", "yellow"))
    # Left for the terminal to wrap, so that the verdict stays one line in a pipe.
    console.print(plain(summary["verdict"], "bold"), soft_wrap=True)
