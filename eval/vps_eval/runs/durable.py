"""Writes that a kill, a power cut or a full disk cannot leave half done."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vps_jax import VPSError

UNFINISHED_WRITES = ".*.vps-partial"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns a failure to write `path`, inside this context, into a `VPSError` with the remedy."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "free some space" if full else "make that place writable"
        raise VPSError(
            f"{path}: cannot write ({error.strerror or error}); {remedy}, and the same command resumes"
        ) from error


def write_atomically(path: Path, text: str | Iterable[str]) -> None:
    """Writes a text, or its parts, in UTF-8, so that `path` holds either all of it or what it held before."""
    parts = [text] if isinstance(text, str) else text
    partial = path.parent / UNFINISHED_WRITES.replace("*", f"{path.name}.{os.getpid()}")
    with writing(path):
        try:
            write_from(partial, 0, (part.encode("utf-8", "backslashreplace") for part in parts))
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
    # The rename is durable once its folder is synced, which Windows and some network mounts cannot do.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_from(path: Path, offset: int, content: Iterable[bytes]) -> None:
    """Replaces whatever follows `offset` in the file with `content`, and waits until the disk has it."""
    with open(path, "ab") as file:
        file.truncate(offset)
        file.writelines(content)
        file.flush()
        os.fsync(file.fileno())
