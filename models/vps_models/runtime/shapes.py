"""The few shapes that get compiled, and the limits that a request must keep."""

from collections.abc import Sequence

from vps_jax import VPSError
from vps_models.model import LanguageModel


def bucket(length: int) -> int:
    """The next of 16, 24, 32, 40, 48, 56, 64, 80, 96, ...: four lengths to an octave, so padding is under 25%."""
    step = max(8, power_of_two(length) // 8)
    return max(16, -(-length // step) * step)


def power_of_two(n: int) -> int:
    """The next power of two."""
    return 1 << max(0, n - 1).bit_length()


def slots_for(count: int) -> int:
    """The next of 1, 2, 4, 8, 16, 24, 32, 48, 64, 96, ... Below 16 rows, a step's time is mostly the weights'."""
    size = power_of_two(count)
    return size * 3 // 4 if 16 < count <= size * 3 // 4 else size


def rows_for(model: LanguageModel, count: int) -> int:
    """`count` rows, or the few more that the mesh's data axis divides."""
    shards = model.mesh.shape["data"] if model.mesh else 1
    return -(-count // shards) * shards


def token_budget(model: LanguageModel) -> int:
    """The tokens in one call by default: enough to keep the matmuls busy."""
    return (8192 if model.accelerator else 768) * rows_for(model, 1)


def read_rows(model: LanguageModel) -> int:
    """The places whose logits are computed at once."""
    return 256 if model.accelerator else 64


def check_batch_size(batch_size: int | None) -> None:
    if batch_size is not None and batch_size < 1:
        raise VPSError(f"the batch size is {batch_size}; give 1 or more")


def check_fits(model: LanguageModel, what: str, prompt: Sequence[int], following: int) -> None:
    """Refuses an empty prompt, an unknown token, and a sequence that would pass the model's context."""
    arch = model.architecture
    if not len(prompt):
        raise VPSError(f"{what}: the prompt is empty; give some text")
    if len(prompt) + following > arch.context_length:
        raise VPSError(
            f"{what}: {len(prompt)} prompt tokens and {following} to follow exceed the model's context of "
            f"{arch.context_length}; shorten the prompt or ask for fewer tokens"
        )
    check_ids(model, what, prompt)


def check_ids(model: LanguageModel, what: str, ids: Sequence[int]) -> None:
    size = model.architecture.vocab_size
    if len(ids) and not 0 <= min(ids) <= max(ids) < size:
        raise VPSError(f"{what}: token ids must lie between 0 and {size - 1}; use this model's tokenizer")
