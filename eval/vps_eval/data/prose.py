"""Running text, for perplexity."""

import unicodedata
from collections.abc import Mapping
from pathlib import Path

from vps_eval.data.sources import Dataset, source_files
from vps_eval.data.text import read_text
from vps_jax import VPSError


def read_prose(
    source: str | Path | None = None,
    encoding: str | None = None,
    *,
    default: Dataset | None = None,
    split: str = "test",
    subset: str | None = None,
    sheet: str | None = None,
    fields: Mapping[str, str] | None = None,
) -> str:
    """The text without what depends on how it was saved: line ends, decomposed accents, blank space around it."""
    text = "".join(read_text(file, encoding) for file in source_files(source, default, split, subset))
    if not (text := unicodedata.normalize("NFC", text).strip()):
        raise VPSError(f"{source}: the file has no text; add some")
    return text
