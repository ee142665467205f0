"""Reads tensors from their places in a file. It maps no file, since a mapping would count as resident memory."""

import hashlib
import json
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import ml_dtypes
import numpy as np
import safetensors

from vps_jax import VPSError
from vps_models.checkpoint.files import FETCH_AGAIN, FileVersion, one_line, opened, version_of

FLOATS = {"F32": np.dtype("<f4"), "F16": np.dtype("<f2"), "BF16": np.dtype(ml_dtypes.bfloat16)}
_SAMPLES, _SAMPLE_BYTES = 16, 1024
_ALIGNMENT = 64  # bytes
_READERS, _PIECE_BYTES = 4, 1 << 21


@dataclass(frozen=True)
class StoredTensor:
    """A tensor that is still on disk.

    Attributes:
        path: its file.
        version: the version of that file when its header was read.
        name: what the file calls it.
        kind: how the file encodes it, such as `BF16`.
        shape: its shape.
        offset: where its bytes start in the file.
        nbytes: how many bytes it takes.
    """

    path: Path
    version: FileVersion
    name: str
    kind: str
    shape: tuple[int, ...]
    offset: int
    nbytes: int

    def check_kind(self) -> None:
        """Refuses an encoding that cannot be read."""
        if self.kind not in FLOATS:
            raise VPSError(
                f"{self.path}: tensor {self.name} is stored as {self.kind}, which is not supported; "
                "use a float32, float16 or bfloat16 checkpoint, or a GGUF file"
            )

    def read(self) -> np.ndarray:
        """Returns the tensor in its stored dtype."""
        data, starts = _aligned_bytes(self.nbytes), range(0, self.nbytes, _PIECE_BYTES)

        def read_piece(start: int) -> None:
            with opened(self.path) as file:
                self._fill(data[start : start + _PIECE_BYTES], file, start)

        # Most of the time goes to the first write to each page of memory, which threads do side by side.
        with ThreadPoolExecutor(_READERS) as pool:
            list((pool.map if len(starts) > 1 else map)(read_piece, starts))
        return data.view(FLOATS[self.kind]).reshape(self.shape)

    def chunks(self, size: int, stride: int | None = None) -> Iterator[np.ndarray]:
        """Yields up to `size` stored bytes from every multiple of `stride`. The default stride covers all the bytes."""
        with opened(self.path) as file:
            for start in range(0, self.nbytes, stride or size):
                data = np.empty(min(size, self.nbytes - start), np.uint8)
                self._fill(data, file, start)
                yield data

    def _fill(self, data: np.ndarray, file: BinaryIO, start: int) -> None:
        """Reads the stored bytes from `start` on into `data`."""
        file.seek(self.offset + start)
        count = file.readinto(data.data)  # type: ignore[attr-defined]
        self.check_version(file)
        if count != data.size:
            raise VPSError(f"{self.path}: the file ends inside tensor {self.name}; {FETCH_AGAIN}")

    def check_version(self, file: BinaryIO) -> None:
        """Refuses a file that has changed, since the model's weights and its fingerprint would then disagree."""
        if version_of(file) != self.version:
            raise VPSError(
                f"{self.path}: the file has changed since the model was opened; load the model again, "
                "from a copy if something is still writing to the file"
            )

    def sample(self) -> bytes:
        """Returns evenly spaced stretches of the stored bytes, or all of them for a small tensor."""
        stride = max(_SAMPLE_BYTES, self.nbytes // _SAMPLES)
        return b"".join(data.tobytes() for data in self.chunks(_SAMPLE_BYTES, stride))

    def digest(self) -> bytes:
        """Returns the SHA-256 of all the stored bytes."""
        digest = hashlib.sha256()
        for data in self.chunks(1 << 20):
            digest.update(data.data)
        return digest.digest()

    def equals(self, other: "StoredTensor") -> bool:
        """Returns whether two tensors hold the same bytes, in the same shape and encoding."""
        if (self.kind, self.shape) != (other.kind, other.shape):
            return False
        return all(map(np.array_equal, self.chunks(1 << 20), other.chunks(1 << 20)))


def _aligned_bytes(count: int) -> np.ndarray:
    """Returns empty memory at an address where JAX can use it on a CPU without a copy."""
    memory = np.empty(count + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + count]


def list_tensors(path: Path) -> dict[str, StoredTensor]:
    """Returns every tensor in a safetensors file. The library checks the header, but hides the offsets in it."""
    with opened(path) as file:
        version = version_of(file)
        try:
            safetensors.safe_open(path, "numpy")
        except safetensors.SafetensorError as error:
            raise VPSError(f"{path}: truncated or damaged ({one_line(error)}); {FETCH_AGAIN}") from None
        length = int.from_bytes(file.read(8), "little")
        header = json.loads(file.read(length))
    tensors = {}
    for name, entry in header.items():
        if name != "__metadata__":
            shape, (start, end) = tuple(entry["shape"]), entry["data_offsets"]
            tensors[name] = StoredTensor(
                path, version, name, entry["dtype"], shape, 8 + length + start, end - start
            )
    return tensors
