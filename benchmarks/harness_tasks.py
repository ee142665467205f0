"""A task of lm-evaluation-harness in this project: its speed against the harness itself, and how its costs grow."""

import json
import subprocess
import sys
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import cycle, islice, product
from pathlib import Path
from typing import NamedTuple

import vps_eval
from benchmarks.costs import run_command
from benchmarks.timing import Measurement, interleave, seconds
from vps_eval.tasks.harness.catalog import TaskEntry, find_entry
from vps_eval.tasks.harness.rows import as_dataset
from vps_models import LanguageModel, load_model
from vps_models.scoring.planning import plan_packed
from vps_models.scoring.requests import make_requests

_DTYPES, _BATCH_SIZES = ("float32", "bfloat16"), (4, 8, 16, 32)
_TRIAL_DOCUMENTS = 8  # on which the dtypes are tried
_REPEATS = 3  # of a run without a model, whose time is short enough for a busy host to distort
_HOPELESS = 3  # times the other dtype's time on a few tokens
# A run whose model costs nothing, so that all of its time and memory go to building, grading and storing.
_WITHOUT_A_MODEL = """
import re, sys, time, vps_eval
class Lengths:
    def score(self, items):
        return [[-1.0 - len(text) % 7 for text in texts] for _, texts in items]
def run(**options):
    vps_eval.evaluate("harness:piqa", Lengths(), {"again": Lengths()}, data=sys.argv[1], **options)
run(limit=2)
start = time.process_time()
run(out=sys.argv[2])
print(time.process_time() - start, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def speed(model: LanguageModel, folder: Path, piqa: Path, items: int) -> Iterator[Measurement]:
    """Yields the speed of PIQA over the harness's, each in its faster dtype and the harness at its best batch size."""
    from lm_eval import evaluate
    from lm_eval.api.instance import Instance
    from lm_eval.api.task import ConfigurableTask
    from lm_eval.models.huggingface import HFLM

    entry, rows = find_entry("piqa"), as_dataset(str(piqa), None)
    assert isinstance(entry, TaskEntry)
    local = {"custom_dataset": lambda **_: {"train": rows, "validation": rows}}
    task = ConfigurableTask(config=entry.config(import_functions=True) | local)
    harnesses = {dtype: HFLM(str(folder), dtype=dtype, device="cpu") for dtype in _DTYPES}
    models = {dtype: model if dtype == model.dtype else load_model(folder, dtype=dtype) for dtype in _DTYPES}

    def theirs(dtype: str, batch_size: int, limit: int = items) -> None:
        harnesses[dtype].batch_size_per_gpu = batch_size
        evaluate(
            harnesses[dtype], {"tasks": {"piqa": task}}, limit=limit, bootstrap_iters=0, log_samples=False
        )

    def ours(dtype: str, limit: int = items) -> None:
        vps_eval.evaluate("harness:piqa", models[dtype], {}, data=piqa, limit=limit)

    def few_tokens(dtype: str) -> None:
        harnesses[dtype].loglikelihood([Instance("loglikelihood", {}, ("One two three", " four"), 0)])

    # On a CPU without bfloat16, PyTorch can take minutes for one batch in it.
    quick = interleave({dtype: partial(few_tokens, dtype) for dtype in _DTYPES}, 1)
    hopeful = [d for d in _DTYPES if quick[d].steady < _HOPELESS * min(t.steady for t in quick.values())]
    our_dtype, their_dtype = (
        _faster_dtype(ours, _DTYPES),
        _faster_dtype(partial(theirs, batch_size=8), hopeful),
    )
    tried = {size: seconds(partial(theirs, their_dtype, size)) for size in _BATCH_SIZES}
    best = min(tried, key=tried.__getitem__)
    (fast,) = interleave({"ours": partial(ours, our_dtype)}, 1).values()
    least = min(tried[best], seconds(partial(theirs, their_dtype, best)))
    detail = (
        f"{fast.steady / items:.3f} s a document in {our_dtype}, without {fast.first_extra:.0f} s of compiling, "
        f"against {least / items:.3f} s in {their_dtype} at batch size {best}; {items} documents"
    )
    yield Measurement("PIQA speed / lm-evaluation-harness, each at its best", least / fast.steady, detail)


def _faster_dtype(run: Callable[..., None], dtypes: Sequence[str]) -> str:
    if len(dtypes) == 1:
        return dtypes[0]
    timings = interleave({dtype: partial(run, dtype, limit=_TRIAL_DOCUMENTS) for dtype in dtypes}, 1)
    return min(timings, key=lambda dtype: timings[dtype].steady)


def scaling(folder: Path, piqa: Path, scratch: Path) -> Iterator[Measurement]:
    """Yields how time and memory grow with ten times the documents, with a model and then with none."""
    command = ("eval", "harness:piqa", "--model", folder, "--data", piqa)
    (_, short, small), (_, long, large) = (
        run_command(*command, "--limit", count, "--out", scratch / f"piqa-{count}") for count in (16, 160)
    )
    detail = f"{short:.0f} s to {long:.0f} s; peak memory {small / 1e9:.2f} to {large / 1e9:.2f} GB"
    yield Measurement("time at 10× the PIQA documents (16 to 160)", long / short, detail)
    yield from _scaling_without_a_model(piqa, scratch)


def planning(model: LanguageModel, piqa: Path, rounds: int) -> Iterator[Measurement]:
    """Yields how the time to plan the batches grows, which a CPU's arithmetic would hide and an accelerator's not."""
    rows = map(json.loads, piqa.read_text().splitlines())
    items = [(f"Question: {row['goal']}\nAnswer:", [f" {row['sol1']}", f" {row['sol2']}"]) for row in rows]
    requests = [request.with_stem() for request in make_requests(model.tokenizer, model.architecture, items)]

    def plan(copies: int) -> None:
        plan_packed(model.placement, requests * copies, None)

    few, many = interleave({f"{copies}×": partial(plan, copies) for copies in (1, 10)}, rounds).values()
    detail = f"{few.steady:.2f} s for {len(requests):,} documents, and {many.steady:.2f} s"
    yield Measurement("time to plan the batches of 10× the documents", many.steady / few.steady, detail)


def _scaling_without_a_model(piqa: Path, scratch: Path) -> Iterator[Measurement]:
    few, many = _without_a_model(piqa, (1000, 10000), scratch)
    detail = f"{few.seconds:.1f} s to {many.seconds:.1f} s of CPU time, the least of {_REPEATS} runs each"
    yield Measurement("the same without a model (1,000 to 10,000)", many.seconds / few.seconds, detail)
    _, peak, loaded, stored = ((large - small) / 9000 / 1e3 for small, large in zip(few, many, strict=True))
    detail = f"its question and two records take {loaded:.1f} kB in memory, and {stored:.1f} kB on disk"
    yield Measurement("kB of peak memory for each further document", peak, detail)


class _Cost(NamedTuple):
    """A run's time, and in bytes its peak memory, the memory of its result when that is loaded, and its files."""

    seconds: float
    peak: float
    loaded: float
    stored: float


def _without_a_model(piqa: Path, counts: Sequence[int], scratch: Path) -> Iterator[_Cost]:
    """Yields the cost of a run on each count of different documents: the least time, and the highest peak."""
    files = {count: _write_documents(piqa, count, scratch) for count in counts}
    printed: dict[int, list[list[str]]] = {count: [] for count in counts}
    for repeat, count in product(range(_REPEATS), counts):  # in turns, each in a new process and folder
        out = scratch / f"no-model-{count}-{repeat}"
        command = [sys.executable, "-c", _WITHOUT_A_MODEL, str(files[count]), str(out)]
        printed[count].append(subprocess.check_output(command, text=True).split())
    for count in counts:
        out, (durations, kilobytes) = scratch / f"no-model-{count}-0", zip(*printed[count], strict=True)
        tracemalloc.start()
        result = vps_eval.load_run(out)
        loaded, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert result.summary["items"] == count
        stored = sum(path.stat().st_size for path in out.glob("*.jsonl"))
        yield _Cost(min(map(float, durations)), 1024 * max(map(float, kilobytes)), loaded, stored)


def _write_documents(piqa: Path, count: int, scratch: Path) -> Path:
    """Returns a file of `count` of PIQA's rows, numbered so that none is a copy of another."""
    rows = islice(cycle(map(json.loads, piqa.read_text().splitlines())), count)
    file = scratch / f"piqa-{count}.jsonl"
    file.write_text(
        "\n".join(json.dumps(row | {"goal": f"{i}. {row['goal']}"}) for i, row in enumerate(rows))
    )
    return file
