"""The public functions that run a model: scoring and generation, for one config or for many."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array

from vps_jax import Patched, VPSConfig, VPSError
from vps_jax.integration import variables_of
from vps_models.engine.missed_hooks import MissedHooks
from vps_models.engine.sweeps import generate_for_configs, score_for_configs
from vps_models.generation.jobs import make_jobs
from vps_models.generation.replies import Completion, complete, stream_options
from vps_models.interface import Prompt, Sampling
from vps_models.model import LanguageModel, variant_of
from vps_models.patches import with_users_patch
from vps_models.runtime.network import Network, assemble
from vps_models.scoring.requests import Items, make_requests
from vps_models.scoring.scorer import Scorer, differentiable_logprobs


def score(
    model: LanguageModel, items: Items, vps: Patched | None = None, *, batch_size: int | None = None
) -> list[np.ndarray]:
    """Returns the log-probability of each continuation after its prompt.

    If the model or its patch has further changes than the other, those apply too. The patch of an unrelated model
    is refused.

    Args:
        model: the model, with any hooks, edits and scales.
        items: pairs of a prompt and its continuations. A prompt is a text, token ids, chat messages, or what
            `model.tokenizer.render_chat` returned. A continuation is a text or token ids.
        vps: `model.patch(config)`, or None for no VPS.
        batch_size: the most prompts in one call. The default depends on their length.

    Returns:
        For each item, an array with a number for each continuation. That is `-inf` if the model rules the
        continuation out, and NaN if the model failed on it.

    Examples:
        >>> from vps_models import load_model, score
        >>> model = load_model("openai-community/gpt2")
        >>> (logprobs,) = score(model, [("The sky is", [" blue", " cheese"])], model.patch())
        >>> logprobs.shape
        (2,)
    """
    requests = make_requests(model.tokenizer, model.architecture, items)
    MissedHooks(variant_of(model)).warn(requests)
    rows = Scorer(_network(model, vps), requests, batch_size).score_all()
    return [
        np.asarray(row.logprobs[: len(request.continuations)])
        for row, request in zip(rows, requests, strict=True)
    ]


def scoring_function(
    model: LanguageModel, items: Items, *, batch_size: int | None = None
) -> Callable[[VPSConfig | None], list[Array]]:
    """Returns `score` on these items as a pure function of the config, for `jax.grad` and `jax.vmap`.

    The function's blocks are compiled already, so it needs no `jit`. It is a pytree: to use it inside a jitted
    function, pass it as an argument, and the weights stay arguments.

    Args:
        model: the model. Its scales, its edits and the arrays bound to its hooks may be traced.
        items: pairs of a prompt and its continuations, as for `score`.
        batch_size: the most prompts in one call.

    Returns:
        A function from a `VPSConfig`, or None for no VPS, to a JAX array of log-probabilities for each item.

    Examples:
        >>> import jax
        >>> from vps_jax import VPSConfig
        >>> from vps_models import load_model, scoring_function
        >>> logprobs = scoring_function(load_model("openai-community/gpt2"), [("The sky is", [" blue"])])
        >>> jax.grad(lambda tau: logprobs(VPSConfig(tau=tau))[0][0])(0.4).shape
        ()
    """
    requests, placement = make_requests(model.tokenizer, model.architecture, items), model.placement
    MissedHooks(variant_of(model)).warn(requests)

    def logprobs(patched: Patched, config: VPSConfig | None) -> list[Array]:
        if not isinstance(config, VPSConfig | None):
            raise VPSError(f"the config is a {type(config).__name__}; give a VPSConfig, or None for no VPS")
        decoder = variables_of(patched) if config is None else patched.replace(config=config)
        return differentiable_logprobs(assemble(placement, decoder, transformed=True), requests, batch_size)

    return jax.tree_util.Partial(logprobs, variant_of(model).default_patch)


def generate(
    model: LanguageModel,
    prompts: Sequence[Prompt],
    vps: Patched | None = None,
    *,
    max_new_tokens: int = 256,
    chat: bool = True,
    think: bool | None = None,
    sampling: Sampling | None = None,
    seeds: Sequence[int] | None = None,
    stop: Sequence[str] = (),
    batch_size: int | None = None,
    on_progress: Callable[[int, Completion], None] | None = None,
) -> list[Completion]:
    """Generates a reply to each prompt.

    Args:
        model: the model, with any hooks, edits and scales.
        prompts: each is a text, token ids, chat messages, or what `model.tokenizer.render_chat` returned.
        vps: `model.patch(config)`, or None for no VPS.
        max_new_tokens: the most tokens in a reply.
        chat: sends each plain text as a user's message, if the model has a chat template.
        think: turns a reasoning model's thinking on or off in that template. None is its default.
        sampling: how tokens are chosen. The default is greedy.
        seeds: one for each prompt, by default its index.
        stop: strings that end a reply, as any of the checkpoint's stop tokens does. They may spell out special
            tokens. Where several overlap, they cut the text in the order of the list.
        batch_size: how many replies are decoded side by side. The default is what fits in memory.
        on_progress: is called with a prompt's index and its reply so far, for streaming.

    Returns:
        For each prompt, a `Completion` with the reply's `text`, its `token_ids`, and the reason for its `end`.

    Examples:
        >>> from vps_models import generate, load_model
        >>> model = load_model("openai-community/gpt2")
        >>> (reply,) = generate(model, ["The sky is"], model.patch(), max_new_tokens=4)
        >>> len(reply.token_ids) <= 4
        True
    """
    jobs = make_jobs(model.tokenizer, model.architecture, prompts, max_new_tokens, seeds, chat, think)
    options = stream_options(sampling, stop, batch_size)
    MissedHooks(variant_of(model)).warn(jobs)
    return complete(model.tokenizer, _network(model, vps), jobs, options, on_progress)


def sweep_score(
    model: LanguageModel,
    items: Items,
    configs: Sequence[VPSConfig],
    *,
    batch_size: int | None = None,
    points: int | None = None,
) -> list[list[np.ndarray]]:
    """Scores the items with VPS under each config. The configs run side by side, on one copy of the weights.

    Args:
        model: the model, with any hooks, edits and scales.
        items: pairs of a prompt and its continuations, as for `score`.
        configs: the settings to try.
        batch_size: the most prompts in one call.
        points: how many configs run at once. The default is what fits in memory.

    Returns:
        For each config, what `score` returns.

    Examples:
        >>> from vps_jax import VPSConfig
        >>> from vps_models import load_model, sweep_score
        >>> configs = [VPSConfig(tau=tau) for tau in (0.4, 0.8)]
        >>> len(sweep_score(load_model("openai-community/gpt2"), [("The sky is", [" blue"])], configs))
        2
    """
    requests = make_requests(model.tokenizer, model.architecture, items)
    MissedHooks(variant_of(model)).warn(requests)
    return score_for_configs(variant_of(model), configs, requests, batch_size, points)


def sweep_generate(
    model: LanguageModel,
    prompts: Sequence[Prompt],
    configs: Sequence[VPSConfig],
    *,
    max_new_tokens: int = 256,
    chat: bool = True,
    sampling: Sampling | None = None,
    seeds: Sequence[int] | None = None,
    stop: Sequence[str] = (),
    batch_size: int | None = None,
    points: int | None = None,
) -> list[list[Completion]]:
    """Generates replies with VPS under each config. The configs run side by side, on one copy of the weights.

    Args:
        model: the model, with any hooks, edits and scales.
        prompts: in any of the forms that `generate` takes.
        configs: the settings to try.
        max_new_tokens: the most tokens in a reply.
        chat: sends each plain text as a user's message, if the model has a chat template.
        sampling: how tokens are chosen. The default is greedy.
        seeds: one for each prompt, by default its index.
        stop: strings that end a reply.
        batch_size: how many prompts are decoded side by side.
        points: how many configs run at once. The default is what fits in memory.

    Returns:
        For each config, what `generate` returns.

    Examples:
        >>> from vps_jax import VPSConfig
        >>> from vps_models import load_model, sweep_generate
        >>> configs = [VPSConfig(tau=tau) for tau in (0.4, 0.8)]
        >>> len(sweep_generate(load_model("openai-community/gpt2"), ["The sky is"], configs, max_new_tokens=4))
        2
    """
    jobs = make_jobs(model.tokenizer, model.architecture, prompts, max_new_tokens, seeds, chat)
    options = stream_options(sampling, stop, batch_size)
    MissedHooks(variant_of(model)).warn(jobs)
    return generate_for_configs(variant_of(model), configs, jobs, options, points)


def _network(model: LanguageModel, vps: Patched | None) -> Network:
    return assemble(model.placement, with_users_patch(variant_of(model), vps))
