"""This project with VPS, against transformers and lm-evaluation-harness without it."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks import workloads
from benchmarks.timing import Measurement, interleave, seconds, seconds_and_compiling
from vps_eval.data import Question
from vps_eval.tasks import Setup
from vps_eval.tasks.gsm8k import GSM8K
from vps_eval.tasks.prompting import PLAIN_TOKENS
from vps_models import LanguageModel, generate, load_model
from vps_models.model import engine_of

_DTYPES = ("float32", "bfloat16")
_STEPS = 6  # in each side's turn


def _our_turn(step: Callable[[], None]) -> float:
    return statistics.median(seconds(step) for _ in range(_STEPS))


def _torch_turn(model: Any, ids: torch.Tensor) -> float:
    times: list[float] = []

    def note(_: Any, scores: Any) -> Any:
        times.append(time.perf_counter())
        return scores

    model.generate(ids, max_new_tokens=_STEPS + 1, do_sample=False, logits_processor=[note])
    return workloads.step_seconds(times)


def _torch_model(folder: Path, dtype: str) -> Any:
    return AutoModelForCausalLM.from_pretrained(folder, dtype=getattr(torch, dtype))


def _fastest_torch_dtype(folder: Path, ids: torch.Tensor) -> str:
    """Returns the dtype in which transformers runs one token a row fastest. It depends on the rows and the CPU."""

    @torch.no_grad()
    def trial(dtype: str) -> float:
        step = partial(_torch_model(folder, dtype), ids[:, :1])
        return min(seconds(step) for _ in range(3))

    return min(_DTYPES, key=trial)


def decode(model: LanguageModel, folder: Path, rounds: int) -> Iterator[Measurement]:
    """Yields the speed of decoding in each dtype, over that of transformers in its fastest."""
    models = {dtype: model if dtype == model.dtype else load_model(folder, dtype=dtype) for dtype in _DTYPES}
    turns = 2 * rounds
    for rows in (1, 16):
        ids = torch.tensor([model.tokenizer.encode(opening) for opening in workloads.openings(rows)])
        best = _fastest_torch_dtype(folder, ids)
        runs = {"theirs": partial(_torch_turn, _torch_model(folder, best), ids)}
        for dtype, ours in models.items():
            step = workloads.decoding_step(ours, ours.patch(), rows, _STEPS * (turns + 1))
            runs[dtype] = partial(_our_turn, step)
        speeds = {side: rows / timing.steady for side, timing in interleave(runs, turns).items()}
        for dtype in _DTYPES:
            yield Measurement(
                f"decode speed in {dtype} / transformers at its best, batch {rows}",
                speeds[dtype] / speeds["theirs"],
                f"{speeds[dtype]:.1f} against {speeds['theirs']:.1f} tokens/s in {best}",
            )


def cloze(
    model: LanguageModel, folder: Path, questions: Sequence[Question], rounds: int
) -> Iterator[Measurement]:
    """Yields the speed of scoring ARC over the harness's, at the best of its batch sizes."""
    from lm_eval.api.instance import Instance
    from lm_eval.models.huggingface import HFLM

    harness = HFLM(str(folder), dtype=model.dtype, device="cpu")
    pairs = [(prompt, text) for prompt, texts in workloads.cloze_items(model, questions) for text in texts]
    requests = [Instance("loglikelihood", {}, pair, i) for i, pair in enumerate(pairs)]

    def theirs(batch_size: int) -> None:
        harness.batch_size_per_gpu = batch_size
        harness.loglikelihood(requests, disable_tqdm=True)

    harness.loglikelihood(requests[:1], disable_tqdm=True)  # the first call reads the weights
    tried = {size: seconds(partial(theirs, size)) for size in (1, 4, 8, 16, 32, 64)}
    best = min(tried, key=tried.__getitem__)
    runs = {
        "ours": partial(workloads.cloze, model, model.patch(), questions),
        "theirs": partial(theirs, best),
    }
    fast, slow = (timing.steady / len(questions) for timing in interleave(runs, rounds).values())
    detail = f"{fast:.3f} against {slow:.3f} s an item; {len(questions)} items; its best batch size is {best}"
    yield Measurement(f"ARC cloze speed / lm-evaluation-harness, {model.dtype}", slow / fast, detail)


def gsm8k(model: LanguageModel, folder: Path, questions: Sequence[Question]) -> Iterator[Measurement]:
    """Yields the speed of answering GSM8K over transformers'. The job is long, so each side runs once."""
    task = GSM8K(Setup(lambda: engine_of(model))).take(questions)
    tokenizer = AutoTokenizer.from_pretrained(folder, padding_side="left")
    prompts = [model.tokenizer.encode_chat(task.messages(question)) for question in questions]
    rival = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    stops = list(model.tokenizer.stop_ids)
    counts = []

    def ours() -> None:
        replies = generate(model, prompts, model.patch(), max_new_tokens=PLAIN_TOKENS)
        counts.append(sum(len(reply.token_ids) for reply in replies))

    def theirs() -> None:
        batch = tokenizer.pad({"input_ids": prompts}, return_tensors="pt")
        options = {"do_sample": False, "eos_token_id": stops, "pad_token_id": stops[0]}
        new = rival.generate(**batch, max_new_tokens=PLAIN_TOKENS, **options)[
            :, batch["input_ids"].shape[1] :
        ]
        counts.append(int((~torch.isin(new, torch.tensor(stops))).sum()))

    (fast, compiling), slow = seconds_and_compiling(ours), seconds(theirs)
    detail = (
        f"{fast:.0f} s for {counts[0]:,} tokens against {slow:.0f} s for {counts[1]:,}; {len(prompts)} items"
    )
    yield Measurement(
        "GSM8K speed / batched transformers, float32",
        slow / (fast - compiling),
        f"without {compiling:.0f} s of compiling",
    )
    yield Measurement("the same with compilation", slow / fast, detail)
