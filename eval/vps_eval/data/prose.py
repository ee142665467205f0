"""Reads running text, for perplexity, from a plain file or from one field of a dataset's rows.

Rows are read from Parquet, a workbook, a dataset, or a file that ends in `.jsonl`, `.json`, `.csv` or `.tsv`, with
or without a further `.txt`. Their field is `text`, or `content`, `document` and the like. Each row ends a line, so
WikiText's rows give the text of its raw file. Line ends become LF, accents are composed (NFC), and blank space at
both ends is dropped.
"""

import re
import unicodedata
import warnings
from collections.abc import Mapping
from itertools import islice
from pathlib import Path

from vps_eval.data.formats.detection import read_content, rows_in
from vps_eval.data.formats.expected import ExpectedFields
from vps_eval.data.formats.limits import MAX_BYTES
from vps_eval.data.formats.text import unix_lines
from vps_eval.data.in_memory import MemoryRows
from vps_eval.data.layout import TEXT, user_fields
from vps_eval.data.row import Row
from vps_eval.data.sources.locating import Dataset, source_files
from vps_jax import VPSError

# Windows adds ".txt" to a file that it saves as text, and a number to one that is there already.
_STRUCTURED = re.compile(r"\.(jsonl?|ndjson|csv|tsv)( ?\(\d+\)| - Copy)*(\.txt)*$", re.IGNORECASE)
_JSON_ROW = re.compile(r'\[?\s*\{\s*"[^"\n]*"\s*:')
_JSON_ROW_START = re.compile(r'(^|[\[\n,]) *+\{\s*+"')


def read_prose(
    source: str | Path | MemoryRows | None = None,
    encoding: str | None = None,
    *,
    default: Dataset | None = None,
    split: str = "test",
    subset: str | None = None,
    sheet: str | None = None,
    fields: Mapping[str, str] | None = None,
) -> str:
    """Returns the text of a file, a folder or a hub dataset.

    Args:
        source: A file, a folder, or a hub dataset's id.
        encoding: The code page of a file that is not Unicode.
        default: The dataset to read if there is no `source`.
        split: Which split of a folder or hub dataset to read.
        subset: Which subset of a folder or hub dataset to read.
        sheet: Which sheet of a workbook to read.
        fields: The file's own name for "text". An empty name reads the file as it is.

    Returns:
        The text with LF line ends, composed accents and no blank space around it. Each row ends a line.
    """
    text_field = user_fields(fields or {}, ("text",)).get("text")
    expected = ExpectedFields({"text": text_field or TEXT}, sheet=sheet, verbatim=True)
    lines: list[str] = []
    if isinstance(source, MemoryRows):
        lines = [_row_text(row, expected) for row in source.rows()]
    for file in () if isinstance(source, MemoryRows) else source_files(source, default, split, subset):
        content = read_content(file, encoding)
        if isinstance(content, str) and not (_has_rows(file, content) if text_field is None else text_field):
            lines.append(content)
        else:
            lines += [_row_text(row, expected) for row in rows_in(content, file, expected)]
        if sum(map(len, lines)) > MAX_BYTES:
            raise VPSError(f"{source}: more than the limit of {MAX_BYTES >> 20} MiB; give one of its files")
    # WikiText ends every line with a space, the blank ones too, but its rows leave those empty.
    blank = " \n" if all(line.endswith(" \n") for line in lines if line.strip()) else "\n"
    text = "".join(f"{line}\n" if (line := each.removesuffix("\n")) else blank for each in lines)
    if not (text := unicodedata.normalize("NFC", text).strip()):
        raise VPSError(f"{source}: the file has no text; add some")
    return text


def _has_rows(file: Path, content: str) -> bool:
    """Returns whether a file is read as rows. Any text could pass for a table, so its name decides, if it has one."""
    if _STRUCTURED.search(file.name):
        return True
    if not _JSON_ROW.match(content := content.lstrip()):
        return False
    if file.suffix and len(list(islice(_JSON_ROW_START.finditer(content), 2))) > 1:
        warnings.warn(
            f"{file}: this looks like rows of JSON, but by its name it is scored as plain text, markup "
            "included; pass --field text=NAME to read one field, or --field text= if this is meant",
            stacklevel=2,
        )
    return not file.suffix


def _row_text(row: Row, expected: ExpectedFields) -> str:
    value = row.get((row.required_field("text", expected.required["text"]),))
    return row.check_characters(unix_lines(value) if isinstance(value, str) else row.as_text(value, "text"))
