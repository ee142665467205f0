"""Writes a result as LaTeX, Markdown or CSV, in each of which a name stays plain text."""

import csv
import io
import re
from collections.abc import Iterator

import pyarrow as pa

from vps_eval.reporting.brief import brief_of
from vps_eval.reporting.table_parts import TextTable
from vps_eval.reporting.tables import selection_table
from vps_eval.reporting.terminal import printable
from vps_eval.statistics import Summary

# pdfLaTeX stops at these characters, and researchers name arms with them. Each command is for math mode.
_SYMBOLS = """
    α alpha β beta γ gamma δ delta ε varepsilon ϵ epsilon ζ zeta η eta θ theta ι iota κ kappa λ lambda μ mu ν nu ξ xi
    π pi ρ rho σ sigma ς varsigma τ tau υ upsilon φ varphi ϕ phi χ chi ψ psi ω omega Γ Gamma Δ Delta Θ Theta Λ Lambda
    Ξ Xi Π Pi Σ Sigma Υ Upsilon Φ Phi Ψ Psi Ω Omega ≤ leq ≥ geq ≠ neq ≈ approx ∈ in ∇ nabla √ surd ℓ ell ∞ infty × times
"""
_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        **{symbol: f"$\\{command}$" for symbol, command in re.findall(r"(\S)\s+(\w+)", _SYMBOLS)},
        "−": "$-$",
    }
)
_MARKDOWN_SYNTAX = re.compile(r"[\\`*\[\]<>|&$~#@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.")
_MARKDOWN_LIST = re.compile(r"^(\d*)([-+=.)])")
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]")


def as_latex(summary: Summary) -> str:
    """Returns the main table as a float for the package booktabs. The verdict and the warnings are comments."""
    brief, _ = brief_of(summary)
    warnings = [f"Warning: {warning}" for warning in brief.warnings]
    comments = [brief.headline, *brief.verdict.split("\n"), brief.remark, *warnings]
    lines = [r"% Needs \usepackage{booktabs}.", *(f"% {_one_line(text)}" for text in comments if text)]
    lines += _latex_table(brief.table, f"{brief.tried}. {brief.tried_on.removesuffix('.')}.")
    for table in _further_tables(summary):
        lines += _latex_table(table, f"{table.title}.")
    return "\n".join(lines) + "\n"


def as_markdown(summary: Summary) -> str:
    """Returns the verdict, the main table, its legend and the warnings, in GitHub's Markdown."""
    brief, terms = brief_of(summary)
    texts = [*brief.verdict.split("\n"), brief.remark, f"{brief.tried}. {brief.tried_on.removesuffix('.')}."]
    blocks = [f"**{_markdown(brief.headline)}**", *map(_paragraph, texts), *_markdown_table(brief.table)]
    for table in _further_tables(summary):
        blocks += [_paragraph(table.title), *_markdown_table(table)]
    notes = [
        *(f"{term}: {meaning}" for term, meaning in terms.items()),
        *(f"Warning: {w}" for w in brief.warnings),
    ]
    blocks.append("\n".join(f"- {_paragraph(note)}" for note in notes))
    return "\n\n".join(filter(None, blocks)) + "\n"


def as_csv(table: pa.Table) -> str:
    """Returns a table as CSV. A text that a spreadsheet would take for a formula gets an apostrophe before it."""
    text = io.StringIO()
    rows = [table.column_names, *(row.values() for row in table.to_pylist())]
    # Every text is quoted, so that a spreadsheet that splits at semicolons does not split a name.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([_inert(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    return text.getvalue()


def _inert(text: str) -> str:
    return f"'{printable(text)}" if _FORMULA.match(text) else printable(text)


def _further_tables(summary: Summary) -> list[TextTable]:
    sweep = summary.get("sweep")
    return [selection_table(sweep["selection"], sweep["best"])] if sweep else []


def _one_line(text: str) -> str:
    return " ".join(printable(text).split())


def _latex(text: str) -> str:
    escaped = re.sub(r"-(?=-)", "-{}", _one_line(text).translate(_LATEX))
    # After the end of a row or a rule, these would be read as its options.
    return f"{{}}{escaped}" if escaped.startswith(("[", "*", "(")) else escaped


def _latex_table(table: TextTable, caption: str) -> Iterator[str]:
    width = len(table.columns)
    yield from (r"\begin{table}", r"  \centering", rf"  \caption{{{_latex(f'{caption} {table.note}')}}}")
    yield from (rf"  \begin{{tabular}}{{l{'r' * (width - 1)}}}", r"    \toprule")
    yield from (rf"    {' & '.join(map(_latex, table.columns))} \\", r"    \midrule")
    for label, *figures in table.rows:
        if figures:
            cells = [_latex(re.sub(r"-(?=[\d∞])", "−", figure)) for figure in figures]
            yield rf"    {' & '.join([_latex(label), *cells])} \\"
        else:
            yield rf"    \multicolumn{{{width}}}{{l}}{{\emph{{{_latex(label)}}}}} \\"
    yield from (r"    \bottomrule", r"  \end{tabular}", r"\end{table}")


def _markdown(text: str) -> str:
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", _one_line(text))


def _paragraph(text: str) -> str:
    return _MARKDOWN_LIST.sub(r"\1\\\2", _markdown(text))


def _markdown_table(table: TextTable) -> list[str]:
    blanks = [""] * (len(table.columns) - 1)
    rows = [list(map(_markdown, table.columns)), [":--", *("--:" for _ in blanks)]]
    for row in table.rows:
        rows.append(list(map(_markdown, row)) if len(row) > 1 else [f"*{_markdown(row[0])}*", *blanks])
    return ["\n".join(f"| {' | '.join(row)} |" for row in rows), _paragraph(table.note)]
