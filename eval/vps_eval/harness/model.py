"""`VPSLM`: a loaded model, with VPS or without, as lm-evaluation-harness's `LM`."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from lm_eval.api.model import LM
from lm_eval.api.registry import register_model

from vps_eval.arms.loaded import engine_for, with_scales
from vps_eval.settings.values import Settings, load_settings
from vps_eval.tasks.harness.prompts import CONTINUATIONS_PER_ROW, ROLLING_WINDOW, PromptEncoder
from vps_eval.tasks.harness.replies import RequestOptions, read_options
from vps_eval.tasks.task import has_failed
from vps_jax import VPSConfig, VPSError
from vps_models import LanguageModel, load_model
from vps_models.engine import Engine, PassageRequest, Request
from vps_models.model import engine_of


@register_model("vps")
class VPSLM(LM):
    """Answers the harness's three kinds of request, and hands each result to its cache as soon as it is known.

    The harness's results record the model's fingerprint, dtype and changes, and the settings of VPS, under
    `config`. Sampling follows the harness's `--seed`, or the second of its numbers, NumPy's, if it has four. For
    multiple choice, turn a reasoning model's thinking off. A special token in a prompt is one token only where the
    chat template wrote it, or where the prompt spells out the template's change from the user's turn to the
    assistant's.

    Args:
        pretrained: A `LanguageModel`, or anything that `load_model` takes.
        config: A `VPSConfig`, a preset's name or a TOML file. The default is the paper's Table 2.
        vps: False runs the model as it is given, without VPS or the config's scales.
        revision: A branch, tag or commit on the hub.
        dtype: The weights' precision. `auto` is `load_model`'s default.
        mesh: How to use this host's devices, such as `data=2,model=4`.
        batch_size: The prompts in one call. `auto` goes by their length.
        max_length: Longer inputs are truncated from the left. The default is the model's context, and at most
            2,048 tokens for the windows of rolling log-likelihoods.
        add_bos_token: Whether a text starts with the beginning-of-text token. By default the tokenizer decides.
        enable_thinking: Turns a reasoning model's thinking on or off in its chat template.
        think_end_token: A text or a token's id. Only what follows it in a reply is returned.
        max_batch_size: Unused. The harness passes it.
        device: Unused, since JAX chooses the device.
        trust_remote_code: Unused, since no code from a checkpoint is ever run.
        **settings: Single settings to change in `config`, as with `--set`.

    Examples:
        >>> from lm_eval.api.instance import Instance
        >>> from vps_eval.harness import VPSLM
        >>> lm = VPSLM("openai-community/gpt2", gamma=0.3)
        >>> [(logprob, is_greedy)] = lm.loglikelihood([Instance("loglikelihood", {}, ("The sky is", " blue"), 0)])
        >>> logprob < 0
        True
    """

    def __init__(
        self,
        pretrained: str | LanguageModel,
        config: VPSConfig | str | None = None,
        *,
        vps: bool = True,
        revision: str | None = None,
        dtype: str | None = None,
        mesh: str | None = None,
        batch_size: int | str | None = None,
        max_length: int | None = None,
        add_bos_token: bool | None = None,
        enable_thinking: bool | None = None,
        think_end_token: str | int | None = None,
        max_batch_size: int | None = None,
        device: str | None = None,
        trust_remote_code: bool | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        _check_switches(vps=vps, add_bos_token=add_bos_token, enable_thinking=enable_thinking)
        if max_length is not None and not (isinstance(max_length, int) and max_length >= 0):
            raise VPSError(f"model_args: max_length is {max_length!r}; give a number of tokens")
        if mesh:  # the harness splits `mesh=data=2,model=4` at its comma
            axes = [f"{axis}={settings.pop(axis)}" for axis in ("data", "model") if axis in settings]
            mesh = ",".join([str(mesh), *axes])
        model = _open_model(pretrained, revision, None if dtype == "auto" else dtype, mesh)
        if vps and model.changes and config is None and not settings:
            warnings.warn(
                f"VPSLM also runs VPS, with its default settings, on this model ({model.changes[0]}); "
                "give vps=False to run your change alone, or config=VPSConfig() if you mean both",
                stacklevel=2,
            )
        configured = Settings(config) if isinstance(config, VPSConfig) else load_settings(config, ())
        self._settings = configured.overridden(settings, "model_args")
        self._settings.warn_of_ineffective("plain")
        self._engine = engine_for(model, self._settings) if vps else engine_of(model)
        self._model = with_scales(model, self._settings) if vps else model
        self._revision = revision
        self._batch_size = (
            None if batch_size is None or str(batch_size).startswith("auto") else int(batch_size)
        )

        tokenizer, context = model.tokenizer, model.architecture.context_length
        self._window = min(max_length or ROLLING_WINDOW, context)
        self._think = None if enable_thinking is None else bool(enable_thinking)
        self._prompts = PromptEncoder(
            tokenizer, min(max_length or context, context), add_bos_token, self._think
        )
        self._think_end = (
            tokenizer.decode([think_end_token]) if isinstance(think_end_token, int) else think_end_token
        )
        if self._think_end == "" or tokenizer.hidden_in(self._think_end or ""):
            raise VPSError(
                f"model_args: no reply's text shows think_end_token {think_end_token!r}; give </think>"
            )

    @property
    def tokenizer_name(self) -> str:
        """What tells this model's prompts from another's, in the harness's cache of rendered prompts."""
        return f"{self._model.checkpoint.fingerprint[:16]}-think-{self._think}"

    def get_model_info(self) -> dict[str, Any]:
        """Returns what the harness keeps with its results, so that the run can be repeated."""
        model, functions = self._model, self._settings.functions()
        settings = self._settings.values() | {key: function.describe() for key, function in functions.items()}
        return {
            "model_num_parameters": sum(map(math.prod, model.checkpoint.shapes.values())),
            "model_dtype": model.dtype,
            "model_revision": self._revision or "main",
            "model_sha": model.checkpoint.revision or "",
            "model_fingerprint": model.fingerprint,
            "model_changes": [str(change) for change in model.changes],
            "model_mesh": None if model.mesh is None else dict(model.mesh.shape),
            "vps_settings": None if self._engine.config is None else settings,
        }

    def chat_template(self, chat_template: bool | str = False) -> str | None:
        """Returns the chat template's source, if the harness asks for it and the model has one."""
        template = self._model.tokenizer.template
        return template.source if chat_template and template else None

    def apply_chat_template(
        self, chat_history: list[dict[str, str]], add_generation_prompt: bool = True
    ) -> str:
        """Returns a chat as the text of a prompt."""
        return self._prompts.apply_chat_template(chat_history, add_generation_prompt)

    def loglikelihood(self, requests: Sequence[Any]) -> list[tuple[float, bool]]:
        """Returns each continuation's log-probability, and whether greedy decoding would have given it."""
        pairs = [self._prompts.encode_pair(*request.args) for request in requests]
        continuations = [ids for _, ids in pairs]
        # A continuation's last token is only predicted, so it takes no room.
        contexts = self._prompts.truncated([ids for ids, _ in pairs], [len(ids) - 1 for ids in continuations])
        if not all(continuations):
            warnings.warn("an empty continuation is certain, so it scores 0, the best", stacklevel=2)
        groups = _group_by_context(contexts, [i for i, ids in enumerate(continuations) if ids])
        rows = [Request(contexts[group[0]], [continuations[i] for i in group]) for group in groups]
        results = [(0.0, True)] * len(requests)
        for group, scores in zip(groups, self._score(rows, self._engine), strict=True):
            for place, i in enumerate(group):
                results[i] = float(scores.logprobs[place]), not scores.misses[place]
                self.cache_hook.add_partial("loglikelihood", requests[i].args, results[i])
        return results

    def loglikelihood_rolling(self, requests: Sequence[Any]) -> list[float]:
        """Returns each whole text's log-probability. VPS runs with `stats=token`, since no other is causal."""
        config = self._engine.config
        engine = self._engine.with_config(config and config.replace(stats="token"))
        windows = [self._prompts.windows("a text", request.args[0], self._window) for request in requests]
        scores, totals = (
            self._score(
                [PassageRequest(window.before, [window.ids]) for of_text in windows for window in of_text],
                engine,
            ),
            [],
        )
        for request, of_text in zip(requests, windows, strict=True):
            totals.append(sum((float(next(scores).logprobs[0]) for _ in of_text), 0.0))
            self.cache_hook.add_partial("loglikelihood_rolling", request.args, totals[-1])
        return totals

    def _score(self, requests: list[Request], engine: Engine) -> Iterator[Any]:
        """Yields each request's scores. It computes a few at a time, so that an interruption loses little."""
        step = max(self._batch_size or (512 if self._model.accelerator else 32), 1)
        for start in range(0, len(requests), step):
            batch = requests[start : start + step]
            for request, scores in zip(batch, engine.score_requests(batch, self._batch_size), strict=True):
                if has_failed(scores.logprobs):
                    raise VPSError(
                        f"non-finite logits after {self._model.tokenizer.decode(request.prompt)[-60:]!r}"
                    )
                yield scores

    def generate_until(self, requests: Sequence[Any]) -> list[str]:
        """Returns the reply to each request, up to its stop strings."""
        all_options = [read_options(request.args[1]) for request in requests]
        prompts = [self._prompts.encode(request.args[0]) for request in requests]
        prompts = self._prompts.truncated(prompts, [options.limit for options in all_options])
        groups: dict[RequestOptions, dict[int, list[int]]] = {}
        for i, (options, ids) in enumerate(zip(all_options, prompts, strict=True)):
            if options.total is not None:
                room = min(options.total, self._prompts.max_length) - len(ids)
                options = options._replace(limit=max(room, 1))
            groups.setdefault(options, {})[i] = ids
        texts: dict[int, str] = {}
        for options, group in groups.items():
            texts |= self._generate(requests, group, options)
        return [texts[i] for i in range(len(requests))]

    def _generate(
        self, requests: Sequence[Any], prompts: dict[int, list[int]], options: RequestOptions
    ) -> dict[int, str]:
        """Returns the reply to each of `prompts`. Both are keyed by their index in `requests`."""
        indices, texts = list(prompts), {}
        # The harness hands no seed to a model: its `--seed` sets NumPy's global generator.
        seeds = np.random.randint(2**31, size=len(indices)).tolist() if options.sampling.temperature else None

        def keep_if_ended(number: int, reply: Any) -> None:
            index = indices[number]
            if reply.end == "non-finite":
                raise VPSError(f"non-finite logits after {requests[index].args[0][-60:]!r}")
            if reply.end is not None:
                text = reply.text.rpartition(self._think_end)[2].lstrip() if self._think_end else reply.text
                texts[index] = text
                self.cache_hook.add_partial("generate_until", requests[index].args, text)

        self._engine.generate_tokens(
            list(prompts.values()),
            max_new_tokens=options.limit,
            sampling=options.sampling,
            seeds=seeds,
            stop=options.stop,
            batch_size=self._batch_size,
            on_progress=keep_if_ended,
        )
        return texts


def _check_switches(**switches: Any) -> None:
    for name, value in switches.items():
        if value not in (None, True, False):
            raise VPSError(f"model_args: {name} is {value!r}; give True or False")


def _open_model(
    source: str | LanguageModel, revision: str | None, dtype: str | None, mesh: str | None
) -> LanguageModel:
    """Loads a model, or returns one that is loaded and warns of the options that come too late for it."""
    if not isinstance(source, LanguageModel):
        return load_model(source, revision=revision, dtype=dtype, mesh=mesh)
    too_late = {"revision": revision, "dtype": dtype not in (None, source.dtype), "mesh": mesh}
    for name, given in too_late.items():
        if given:
            warnings.warn(
                f"{name} has no effect: the model is already loaded; give it to load_model", stacklevel=3
            )
    return source


def _group_by_context(contexts: Sequence[list[int]], indices: Sequence[int]) -> list[list[int]]:
    """Returns the indices in groups that share a context, and so its forward pass.

    The longest contexts come first, so that a batch has little padding.
    """
    by_context: dict[tuple[int, ...], list[int]] = {}
    for i in indices:
        by_context.setdefault(tuple(contexts[i]), []).append(i)
    groups = [
        sharing[start : start + CONTINUATIONS_PER_ROW]
        for sharing in by_context.values()
        for start in range(0, len(sharing), CONTINUATIONS_PER_ROW)
    ]
    return sorted(groups, key=lambda group: -len(contexts[group[0]]))
