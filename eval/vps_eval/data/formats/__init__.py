"""Turns the bytes of a file into rows, in whichever format it was saved.

The format is recognised from the content, so a pipe works too. JSON may follow comment lines or stand in a Markdown
fence. In a table:

- The delimiter is a comma, semicolon, tab or `|`, or the one that a first line `sep=X` names.
- The header is the first row that names both required columns, and at most 100 lines may stand above it. Those
  titles, empty rows and columns, and repeated headers are skipped. A row of totals is skipped with a warning.
- No header is needed if each row has the question, any choices, and then the answer, as in MMLU and MGSM.
- In a TSV file, a quotation mark that would join whole rows or cells is read as text, with a warning.
- In a workbook, the first visible sheet with questions is read. A formula gives its saved result, and a cell merged
  downwards counts for each of its rows.
"""
