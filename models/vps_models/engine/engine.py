"""The model that experiments run. It turns their requests into tokens, checks them, and returns plans."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

from vps_jax import VPSConfig, VPSError
from vps_models.changes.names import sites_of
from vps_models.changes.variant import Variant
from vps_models.checkpoint.chat import THINK, is_conversation
from vps_models.engine.missed_hooks import MissedHooks
from vps_models.engine.passages import check_window_fits, split_text, window_for
from vps_models.engine.plans import GenerationPlan, ScoringPlan
from vps_models.engine.refining import RefinedChoices, RefinedReplies, RefinementLoop
from vps_models.generation.jobs import Job, make_jobs
from vps_models.generation.replies import Completion, complete, stream_options
from vps_models.interface import (
    Choice,
    Decoding,
    Passage,
    Plan,
    Problem,
    Prompt,
    Sampling,
    Thinking,
    TokenModel,
)
from vps_models.runtime.activations import record_activations
from vps_models.runtime.inspection import inspect_prompt, next_token_probabilities
from vps_models.runtime.limits import check_prompt
from vps_models.runtime.memory import check_weights_fit, fits_in_memory
from vps_models.runtime.network import Network, assemble
from vps_models.scoring.reading import Scores
from vps_models.scoring.request_cache import RequestCache
from vps_models.scoring.requests import Request, check_request, make_request, passage_request
from vps_models.scoring.scorer import Scorer

_Tokens = TypeVar("_Tokens")
_MOST_THOUGHTS, _FEWEST_THOUGHTS = 4096, 512  # tokens


@dataclasses.dataclass(frozen=True, eq=False)
class Engine(TokenModel):
    """A loaded model that answers the requests of experiments. `vps_models.model.engine_of` makes one.

    Attributes:
        model: the checkpoint with all its changes, VPS included.
        loop: how its answers are refined, if they are. That needs VPS.
        baseline: the model that it is compared with, if there is one.
        cache: holds the tokens and batches that the other models of a run have made.
    """

    model: Variant
    loop: RefinementLoop | None = None
    baseline: Variant | None = None
    cache: RequestCache | None = None

    # What the model is.

    @property
    def name(self) -> str:  # type: ignore[override]
        """The checkpoint's short name."""
        return self.model.checkpoint.name

    @property
    def has_chat_template(self) -> bool:  # type: ignore[override]
        """Whether a prompt may be chat messages."""
        return self.model.tokenizer.has_chat_template

    @property
    def config(self) -> VPSConfig | None:
        """The config of the model's VPS, or None if it has none."""
        return self.model.vps_config

    def with_config(self, config: VPSConfig | None) -> "Engine":
        """Returns the engine with another config for VPS, or for None without VPS."""
        return dataclasses.replace(self, model=self.model.with_vps(config))

    def with_cache(self, cache: RequestCache) -> "Engine":
        """Returns the engine with a cache, which it may share with others."""
        return dataclasses.replace(self, cache=cache)

    def identity(self) -> dict[str, Any]:
        """Returns the model's fingerprint and dtype. VPS is left out, since a run stores its settings by name."""
        return {"fingerprint": self.model.with_vps(None).fingerprint, "dtype": self.model.dtype}

    def describe(self) -> dict[str, Any]:
        """Returns the devices, and the model's name, revision and changes apart from VPS."""
        model = {"name": self.name, "revision": self.model.checkpoint.revision}
        mesh = self.model.placement.mesh
        if changes := self.model.with_vps(None).changes:
            model["changes"] = ", ".join(map(str, changes))
        devices = {"used": mesh.size if mesh else 1, "available": jax.local_device_count()}
        return {"device": jax.local_devices()[0].device_kind, "devices": devices, "model": model}

    def differences(self) -> tuple[str, ...]:
        """Returns what sets the model apart from the baseline, other than VPS, in a few words each."""
        model, baseline = self.model.with_vps(None), self.baseline
        further = None if baseline is None else model.changes_since(baseline)
        if baseline is None or further is None:
            return f"the model {self.name}", *map(str, model.changes)
        other_dtype = [f"weights in {model.dtype}"] if model.dtype != baseline.dtype else []
        return *map(str, further), *other_dtype

    def layers(self, config: VPSConfig) -> list[str]:
        """Returns the layers that a config targets, and refuses a config that does not suit this model."""
        return self.model.vps_layers(config)

    # Plans, which read no weights until they are computed.

    def score(self, choices: Sequence[Choice], batch_size: int | None) -> Plan:
        """Returns a plan that scores each request's continuations, with refinement if there is a loop."""
        self._check_weights_fit()
        plain = ScoringPlan(
            self.model, [self._request(choice) for choice in choices], batch_size, self.cache, self.baseline
        )
        return plain if self.loop is None else RefinedChoices(plain, self.loop, choices)

    def score_tokens(self, passages: Sequence[Passage], batch_size: int | None) -> ScoringPlan:
        """Returns a plan that scores each passage, and refuses passages that another tokenizer made."""
        self._check_weights_fit()
        requests = [self._passage_request(passage) for passage in passages]
        if self._runs_sc:
            longest = max((len(passage.ids) for passage in passages), default=0)
            check_window_fits(self.model.placement, longest, sc=True)
        return ScoringPlan(self.model, requests, batch_size, self.cache, self.baseline)

    def generate(self, problems: Sequence[Problem], how: Decoding, batch_size: int | None) -> Plan:
        """Returns a plan that replies to each problem, with refinement if there is a loop."""
        self._check_weights_fit()
        chat = any(is_conversation(problem.prompt) for problem in problems)
        thinking, jobs = self.thinking(chat, how.think), []
        for problem in problems:
            encode = partial(self.model.tokenizer.encode_prompt, problem.prompt, thinking.switch)
            ids = self._cached(("prompt", problem.prompt, thinking.switch), encode)
            check_prompt(self.model.architecture, problem.name, ids, how.limit)
            jobs.append(Job(ids, how.limit, problem.seed, 0))
        passages = [self.solution_passage(problem) for problem in problems if problem.solution is not None]
        solutions = self.score_tokens(passages, None).requests
        options = stream_options(how.sampling, how.stop, batch_size)
        plain = GenerationPlan(self.model, jobs, options, thinking, solutions, self.baseline, how.on_progress)
        if self.loop is None:
            return plain
        answer_prompts = [self._answer_prompt(problem.prompt) for problem in problems]
        return RefinedReplies(plain, self.loop, problems, answer_prompts, "" if chat else " ")

    # What tasks need of the tokenizer.

    def split_text(
        self, text: str, window: int | None, limit: int | None
    ) -> tuple[list[Passage], list[int], int]:
        """Returns a text's first `limit` passages, its tokens, and the tokens in a passage."""
        window = window_for(self.model.tokenizer, self.model.placement, window)
        return *split_text(self.model.tokenizer, text, window, limit), window

    def solution_passage(self, problem: Problem) -> Passage:
        """Returns a problem's solution as a passage, placed where the model expects an answer and not thoughts."""
        assert problem.solution is not None
        before, (ids,) = self.model.tokenizer.encode_choices(
            self._answer_prompt(problem.prompt), [problem.solution]
        )
        return Passage(problem.name, self.model.tokenizer.decode(ids), before, ids)

    def thinking(self, chat: bool, think: bool | None) -> Thinking:
        """Returns how the model thinks. A wish that its chat template ignores has no effect."""
        if not chat:
            return Thinking()
        tokenizer, probe = self.model.tokenizer, [{"role": "user", "content": "?"}]
        if think is not None and tokenizer.encode_chat(probe, think) == tokenizer.encode_chat(probe):
            think = None
        active = tokenizer.thinks if think is None else think
        return Thinking(think, active, THINK if tokenizer.opens_thinking(think) else "")

    def thinking_limit(self, prompts: Sequence[Prompt], think: bool | None, batch_size: int | None) -> int:
        """Returns 4,096, halved until a reply fits in the context and a batch of them in memory."""
        longest = max(len(self.model.tokenizer.encode_prompt(prompt, think)) for prompt in prompts)
        limit, placement = _MOST_THOUGHTS, self.model.placement
        while limit > 1 and longest + limit > self.model.architecture.context_length:
            limit //= 2
        while limit > _FEWEST_THOUGHTS and not fits_in_memory(placement, longest + limit, batch_size or 1):
            limit //= 2
        return limit

    # Calls that compute at once, and never refine.

    def score_requests(self, requests: Sequence[Request], batch_size: int | None) -> list[Scores]:
        """Checks requests of token ids, and returns all that is measured of each."""
        for i, request in enumerate(requests):
            check_request(self.model.architecture, f"prompt {i}", request)
        MissedHooks(self.model).warn(requests)
        return Scorer(self._network(), requests, batch_size).score_all()

    def generate_tokens(
        self,
        prompts: Sequence[Sequence[int]],
        *,
        max_new_tokens: int,
        sampling: Sampling | None = None,
        seeds: Sequence[int] | None = None,
        stop: Sequence[str] = (),
        batch_size: int | None = None,
        on_progress: Callable[[int, Completion], None] | None = None,
    ) -> list[Completion]:
        """Returns a reply to each prompt of token ids. The keywords are those of `vps_models.generate`."""
        tokenizer = self.model.tokenizer
        jobs = make_jobs(tokenizer, self.model.architecture, prompts, max_new_tokens, seeds, chat=False)
        options = stream_options(sampling, stop, batch_size)
        MissedHooks(self.model).warn(jobs)
        return complete(tokenizer, self._network(), jobs, options, on_progress)

    def activations(self, texts: Sequence[Prompt], names: Sequence[str]) -> dict[str, list[np.ndarray]]:
        """Returns the outputs of the named blocks and layers on each prompt, without VPS."""
        for argument, given in {"texts": texts, "names": names}.items():
            if isinstance(given, str):
                raise VPSError(f"{argument} is one string; give a list of {argument}")
        arch = self.model.architecture
        sites = sites_of("activations", names, arch)
        sequences = [self.model.tokenizer.encode_prompt(text) for text in texts]
        for i, ids in enumerate(sequences):
            check_prompt(arch, f"text {i}", ids, 0)
        by_site = record_activations(self.with_config(None)._network(), sequences, sites)
        return {name: by_site[site] for name, site in zip(names, sites, strict=True)}

    def inspect(self, prompt: Prompt) -> dict[str, dict[str, float]]:
        """Returns what VPS does in each layer on one prompt. A model without VPS gets the default."""
        ids = self.model.tokenizer.encode_prompt(prompt)
        check_prompt(self.model.architecture, "--prompt", ids, 0)
        return inspect_prompt(self.with_config(self.config or VPSConfig())._network(), ids)

    def next_token_probabilities(self, prompt: Prompt) -> np.ndarray:
        """Returns the probability of each token of the vocabulary after one prompt."""
        self._check_weights_fit()
        ids = self.model.tokenizer.encode_prompt(prompt)
        check_prompt(self.model.architecture, "--prompt", ids, 0)
        return next_token_probabilities(self._network(), ids)

    def _network(self) -> Network:
        return assemble(self.model.placement, self.model.runnable())

    @property
    def _runs_sc(self) -> bool:
        return self.loop is not None or (self.config is not None and self.config.builder == "sc")

    def _check_weights_fit(self) -> None:
        check_weights_fit(self.model.placement, self.name, self._runs_sc)

    def _request(self, choice: Choice) -> Request:
        def checked_request() -> Request:
            prompt = self._answer_prompt(choice.prompt) if is_conversation(choice.prompt) else choice.prompt
            request = make_request(self.model.tokenizer, prompt, choice.continuations)
            check_request(self.model.architecture, choice.name, request)
            return request

        return self._cached((choice.prompt, choice.continuations), checked_request)

    def _passage_request(self, passage: Passage) -> Request:
        def checked_request() -> Request:
            tokenizer, request = self.model.tokenizer, passage_request(passage)
            if max(passage.ids) >= tokenizer.size or tokenizer.decode(passage.ids) != passage.text:
                raise VPSError(
                    f"{self.name} splits the text into other tokens than the baseline does, so their losses "
                    "per token cannot be compared; give a model with the same tokenizer"
                )
            check_request(self.model.architecture, passage.name, request)
            return request

        return self._cached(passage, checked_request)

    def _cached(self, source: Any, make: Callable[[], _Tokens]) -> _Tokens:
        return self.cache.tokenise(self.model.checkpoint, source, make) if self.cache else make()

    def _answer_prompt(self, prompt: Prompt) -> list[int]:
        """Returns the ids of a prompt after which the model expects an answer, and not thoughts."""
        tokenizer = self.model.tokenizer
        return tokenizer.encode_prompt(prompt, False if tokenizer.thinks else None)
