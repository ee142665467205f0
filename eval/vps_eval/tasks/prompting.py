"""How a task's items are put to a model. The fields are public keywords."""

import dataclasses
import warnings
from pathlib import Path

import vps_models
from vps_eval.settings.checks import check_choice, check_counts
from vps_jax import VPSError
from vps_models.interface import Model, Thinking

PLAIN_TOKENS = 512  # in a reply without thoughts, by default


@dataclasses.dataclass(frozen=True)
class Generation:
    """`think` is None for the chat template's own default, and `no_think=True` is `think=False`."""

    max_new_tokens: int | None = None
    temperature: float = 0.0
    top_k: int = 0
    top_p: float = 1.0
    think: bool | None = None
    no_think: bool = False

    def __post_init__(self) -> None:
        check_counts(max_new_tokens=self.max_new_tokens)
        if not isinstance(self.think, bool | None):
            raise VPSError(f"think is {self.think!r}; give True, False or None")
        if self.think and self.no_think:
            raise VPSError("think and no_think exclude each other; give one")

    @property
    def wish_to_think(self) -> bool | None:
        return False if self.no_think else self.think

    def thinking(self, model: Model, chat: bool) -> Thinking:
        found = model.thinking(chat, self.wish_to_think)
        if self.think and not found.active:
            reason = "this model's chat template has no thinking" if chat else "it needs a chat template"
            warnings.warn(f"--think has no effect: {reason}", stacklevel=2)
        return found

    def sampling(self) -> "vps_models.Sampling":
        if self.temperature == 0 and (self.top_k or self.top_p < 1):
            warnings.warn(
                "--top-k and --top-p have no effect: decoding is greedy without --temperature", stacklevel=2
            )
        return vps_models.Sampling(temperature=self.temperature, top_k=self.top_k, top_p=self.top_p)


@dataclasses.dataclass(frozen=True)
class Prompting(Generation):
    """`chat` is None for the task's own default, and `raw=True` is `chat=False`."""

    style: str | None = None
    chat: bool | None = None
    raw: bool = False
    shots: int = 0
    shots_data: str | Path | None = None
    window: int | None = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_counts(batch_size=self.batch_size, window=self.window)
        check_counts(0, shots=self.shots)
        check_choice("style", self.style or "cloze", ("cloze", "letter"))
        if self.chat and self.raw:
            raise VPSError("chat and raw exclude each other; give one")
        if self.shots_data and not self.shots:
            raise VPSError("--shots-data gives the examples, and --shots N how many to use; add it")

    @property
    def decodes(self) -> bool:
        """Whether any flag for decoding is given."""
        return Generation(self.max_new_tokens, self.temperature, self.top_k, self.top_p) != Generation()
