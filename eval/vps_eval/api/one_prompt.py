"""What takes a single prompt: `generate` and `inspect`."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import vps_models
from vps_eval.api.result import Config, settings_of
from vps_eval.experiments.arms import applied, check_settings, guide_of
from vps_eval.experiments.generated import refine_text
from vps_eval.experiments.prompting import Generation
from vps_eval.experiments.records import history_fields
from vps_eval.experiments.sources import Model, ModelSource, as_path
from vps_eval.experiments.thinking import PLAIN_TOKENS, thinking_limit
from vps_eval.progress.activity import activity, postpone
from vps_eval.progress.bar import begin_batch, progress_bar
from vps_eval.settings.keywords import check_counts, repeated, with_keywords
from vps_eval.settings.values import Changes
from vps_jax import Patched, VPSError
from vps_jax.verify import check_gold, extract_answer, still_thinking
from vps_models.integration import (
    Completion,
    Decoding,
    Job,
    check_weights_fit,
    encode_prompt,
    inspect_prompt,
    make_decoding,
    make_jobs,
)

if TYPE_CHECKING:
    from vps_eval.reporting.plots import Picture


@with_keywords
def generate(
    model: Model,
    prompt: str,
    *,
    config: Config = None,
    set: Changes = None,
    raw: bool = False,
    no_vps: bool = False,
    gold: str | None = None,
    refine: str | None = "none",
    stop: Sequence[str] | None = None,
    seed: int = 0,
    generation: Generation,
    loading: ModelSource,
    on_progress: Callable[[int, Any], None] | None = None,
) -> dict[str, Any]:
    """Answers one prompt, and returns `text`, `token_ids` and `end`, and if the model thinks, `cut_off_thinking`.

    Args:
        raw: skip the chat template.
        no_vps: bypass VPS, which gives the baseline.
        gold: refine against this answer, which makes the result an oracle's. This adds `oracle` and `iterations`.
        refine: `self` refines without a label, and adds the same.
        on_progress: as in `vps_models.generate`. It takes the place of the progress on stderr, and is not
            called during refinement.

    The other keywords are as in `evaluate`.
    """
    check_counts(0, seed=seed)
    guide = guide_of(refine)
    if guide == "gold" and gold is None:
        raise VPSError("refinement against the gold answer needs --gold TEXT; add it, or --refine none")
    if (gold is not None) + (guide == "self") + no_vps > 1:
        raise VPSError("--gold, --refine and --no-vps exclude each other; give one")
    if gold is not None:
        check_gold(gold := str(gold))
    settings, loaded = settings_of(config, set), loading.open(model)
    refined = gold is not None or guide == "self"
    settings.warn_of_ineffective("text" if refined else "plain")
    if no_vps and settings.chosen:
        warnings.warn("the settings have no effect: --no-vps bypasses VPS", stacklevel=2)
    check_settings(loaded, settings, sampled=guide == "self")
    check_weights_fit(loaded)
    chat = not raw and loaded.tokenizer.has_chat_template
    thinking = generation.thinking(loaded.tokenizer, chat)
    ids = encode_prompt(loaded, prompt, chat, thinking.switch)
    usual = thinking_limit(loaded, len(ids), None) if thinking.active else PLAIN_TOKENS
    (job,) = make_jobs(loaded, [ids], generation.max_new_tokens or usual, [seed], chat)
    how = make_decoding(generation.sampling(), repeated(stop), None)
    with activity("loading the weights"):
        _ = loaded.variables
        loaded, vps = applied(loaded, None if no_vps else settings)
    if refined:
        vps = vps or loaded.patch(settings.vps)
        golds = None if gold is None else [extract_answer(gold) or gold]
        direct = encode_prompt(loaded, prompt, chat, False) if thinking.active else ids
        loop = settings.refinement
        with progress_bar("refining", 1):
            history = refine_text(loaded, vps, loop, [job], how, chat, golds, thinking.opening, [direct])
        result = history_fields(history, 0, lambda attempt: attempt.answer.completion._asdict())
        result["oracle"] = gold is not None
    else:
        result = _reply(loaded, vps, job, how, on_progress)._asdict()
    if result["end"] == "non-finite":
        raise VPSError(
            f"non-finite logits after {len(result['token_ids'])} tokens; lower gamma or check the weights"
        )
    if thinking.active:
        cut_off = result["end"] == "length" and still_thinking(thinking.opening + result["text"])
        result["cut_off_thinking"] = cut_off
    return result


def _reply(
    model: vps_models.LanguageModel,
    vps: Patched | None,
    job: Job,
    how: Decoding,
    on_progress: Callable[[int, Any], None] | None,
) -> Completion:
    with activity("replying") if on_progress else progress_bar("replying", 1):
        advance, seen = begin_batch(), 0

        def follow(index: int, reply: Completion) -> None:
            nonlocal seen
            advance((len(reply.token_ids) - seen) / job.limit)
            seen = len(reply.token_ids)
            if on_progress:
                on_progress(index, reply)
                postpone()

        (reply,) = vps_models.generate(
            model,
            [job.prompt],
            vps,
            max_new_tokens=job.limit,
            sampling=how.sampling,
            seeds=[job.seed],
            stop=how.stop,
            on_progress=follow,
        )
    return reply


@dataclasses.dataclass(frozen=True)
class Inspection:
    """`layers` has each patched layer's means over the prompt, and `path` is the picture's file, if any."""

    model: str
    layers: dict[str, dict[str, float]] = dataclasses.field(repr=False)
    path: Path | None

    def plot(self) -> "Picture":
        """The heat maps, as a Matplotlib figure."""
        from vps_eval.reporting.plots import heat_maps

        return heat_maps(self.layers, self.model)

    def _repr_png_(self) -> bytes:
        return self.plot()._repr_png_()


@with_keywords
def inspect(
    model: Model,
    prompt: str = "A shop sells 3 pens for 2 dollars. How much do 12 pens cost?",
    *,
    config: Config = None,
    set: Changes = None,
    raw: bool = False,
    out: str | Path | None = None,
    loading: ModelSource,
) -> Inspection:
    """What VPS does in each layer on one prompt. `out` keeps the heat maps, as a .png, .svg or .pdf file."""
    if path := as_path(out):
        path = path if path.suffix else path / "inspect.png"
        if path.suffix.lower() not in (".png", ".svg", ".pdf"):
            raise VPSError(
                f"{path}: not a kind of picture that can be drawn; end --out in .png, .svg or .pdf"
            )
    settings, loaded = settings_of(config, set), loading.open(model)
    settings.warn_of_ineffective("plain")
    check_settings(loaded, settings)
    with activity("inspecting"):
        layers = inspect_prompt(
            loaded.scaled(settings.scales), settings.vps, encode_prompt(loaded, prompt, not raw)
        )
    found = Inspection(loaded.checkpoint.name, layers, path)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        found.plot().savefig(path, dpi=110)
    return found
