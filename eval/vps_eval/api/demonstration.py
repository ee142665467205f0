"""`demo`: what VPS does to a small real model, on one prompt and a few questions."""

import dataclasses
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import cast

import numpy as np

from vps_eval.api.arguments import DemoArguments, EvaluateArguments
from vps_eval.api.result import Result, settings_of
from vps_eval.api.signatures import takes
from vps_eval.api.starting import start_experiment, take_test_items
from vps_eval.arms.loaded import default_name
from vps_eval.experiments.evaluate import run_evaluation
from vps_eval.experiments.sources import as_path
from vps_eval.progress.activity import activity
from vps_eval.reporting.demo import demo_text
from vps_eval.runs.legacy.resuming import demo_model
from vps_eval.runs.run_format import Json, read_header
from vps_jax import VPSError
from vps_models.engine import Engine
from vps_models.interface import Decoding, Problem, Prompt

_GPT2 = "openai-community/gpt2"
_TOKENS_SHOWN = 5  # of each arm
_REPLY_TOKENS = 48


class DemoResult(Result):
    """The result of `demo`, which shows itself as the command does."""

    def __repr__(self) -> str:
        return demo_text(self.summary)

    def _repr_html_(self) -> None:
        return None


@takes(DemoArguments)
def demo(arguments: DemoArguments) -> Result:
    """Shows what VPS does to a model's next token, and tests it on 24 model-written questions.

    Returns:
        The run on the questions, which prints as `vps demo` does. Its `summary` also has the `prompt`; its likeliest
        `next_tokens`, each with its `text` and its `probability` in each arm; the `blocks`, each with the mean over
        its patched layers of `inspect`'s `relative_size`; and in `generation` the prompt and each arm's reply.

    Examples:
        >>> import vps_eval
        >>> result = vps_eval.demo(model="openai-community/gpt2", prompt="Water freezes at", replies=False)
        >>> list(result.summary["next_tokens"][0]["probability"])
        ['baseline', 'vps']
    """
    if not arguments.prompt.strip():
        raise VPSError("the prompt is empty; give some text")
    settings = settings_of(arguments.config, arguments.set)
    settings.warn_of_ineffective("plain")
    model = arguments.model or _default_model(as_path(arguments.out))
    evaluation = EvaluateArguments(
        "arc", model, data="demo", batch_size=24, out=arguments.out, dtype=arguments.dtype
    )
    experiment = start_experiment("demo", evaluation)
    take_test_items(experiment, evaluation)
    arm = experiment.arm(default_name(settings), settings)
    engines = {each.name: cast(Engine, each.model()) for each in (experiment.baseline, arm)}
    with activity("reading the prompt"):
        on_prompt = _on_prompt(engines, arguments.prompt)
    if arguments.replies:
        on_prompt["generation"] = _replies(engines, arguments.prompt)
    run = run_evaluation(experiment, "model-written, model-labelled questions", [arm], [arm], None)
    assert run.summary is not None
    return DemoResult(dataclasses.replace(run, summary=run.summary | on_prompt), experiment.storage.folder)


def _on_prompt(engines: Mapping[str, Engine], prompt: str) -> Json:
    """Returns what the demo adds to a summary. `engines` has the baseline, and then the changed model."""
    baseline, changed = engines.values()
    tokenizer = baseline.model.tokenizer
    ids = tokenizer.encode_prompt(prompt)
    probabilities = {name: engine.next_token_probabilities(ids) for name, engine in engines.items()}
    ranked = [np.argsort(-row, kind="stable")[:_TOKENS_SHOWN] for row in probabilities.values()]
    shown = dict.fromkeys(int(token) for tokens in ranked for token in tokens)
    texts = {token: tokenizer.token_text(token, ids) for token in shown}
    return {
        "prompt": prompt,
        "next_tokens": [
            {"text": text, "probability": {name: float(row[token]) for name, row in probabilities.items()}}
            for token, text in texts.items()
        ],
        "blocks": _by_block(changed.inspect(ids)) if changed.config else {},
    }


def _replies(engines: Mapping[str, Engine], text: str) -> dict[str, str]:
    """Returns the prompt, and each arm's reply by its name. A model with a chat template gets a user's turn."""
    texts = {"prompt": text}
    for name, engine in engines.items():
        prompt: Prompt = [{"role": "user", "content": text}] if engine.has_chat_template else text
        with activity("replying"):
            plan = engine.generate([Problem("the prompt", prompt, 0)], Decoding(_REPLY_TOKENS), None)
            texts[name] = plan.first_answer().value.text
    return texts


def _by_block(layers: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    sizes = defaultdict(list)
    for name, figures in layers.items():
        sizes[name.partition("/")[0]].append(figures["relative_size"])
    return {block: float(np.mean(of_layers)) for block, of_layers in sizes.items()}


def _default_model(folder: Path | None) -> str:
    """Returns GPT-2, unless the folder holds a demo that began on another default."""
    header = read_header(folder) if folder else None
    return (demo_model(header["info"]) if header else None) or _GPT2
