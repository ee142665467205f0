"""A scan of steering vectors over a model's blocks, whose arms share their work.

It is timed against lm-evaluation-harness with a PyTorch hook, and against as many arms on the first block, which have
little to share. `python -m benchmarks.scan --help` runs it alone, on GPT-2 by default.
"""

import multiprocessing
import re
import statistics
import tempfile
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
import typer
from jax.tree_util import Partial
from typer import Option

import vps_eval
from benchmarks import workloads
from benchmarks.timing import Measurement, seconds
from vps_eval.data import load_questions
from vps_models import load_model
from vps_models.runtime.process import tune_process

Point = tuple[int, float]  # a block, and the strength of the vector that is added to its output

_STRENGTHS = (-4.0, 4.0)
_BATCH_SIZES = (8, 16, 32, 64)
_PEER_ARMS = 4  # that are timed. Each of the peer's runs every block, so they all cost the same.
_DTYPE_TRIAL = 8  # requests
_TOLERANCE = {"float32": 0.01, "bfloat16": 2.0}  # nats, between the two sides' scores


class OurScan(NamedTuple):
    """What one process measured of this project.

    Attributes:
        scan: the seconds of the baseline and an arm at each point.
        first_block: those of the baseline and as many arms on the first block.
        one_arm_bytes: the peak memory after the baseline and one arm.
        scan_bytes: that after the scan too.
        logprobs: the score of each choice of each item, at each point.
    """

    scan: float
    first_block: float
    one_arm_bytes: int
    scan_bytes: int
    logprobs: Mapping[Point, list[float]]


def _points(blocks: int) -> list[Point]:
    return [(block, strength) for block in range(blocks) for strength in _STRENGTHS]


def _vector(point: Point, width: int) -> np.ndarray:
    direction = np.random.default_rng(point[0]).standard_normal(width, np.float32)
    return point[1] * direction / np.linalg.norm(direction)


def _add(vector: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return y + vector


def _peak_bytes() -> int:
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _our_scan(source: str | Path, arc: Path, items: int) -> OurScan:
    """Times whole calls of `evaluate`, from making the arms to the stored summary. It needs a process of its own."""
    tune_process()
    model, results = load_model(source, dtype="float32"), []
    points, width = _points(model.architecture.num_layers), model.architecture.hidden_size

    def evaluate(some: list[Point]) -> None:
        hooks = {str(point): {f"layers_{point[0]}": Partial(_add, _vector(point, width))} for point in some}
        arms = {name: model.hooked(hook) for name, hook in hooks.items()}
        with tempfile.TemporaryDirectory() as scratch:
            results.append(
                vps_eval.evaluate("arc", model, arms, data=arc, limit=items, out=Path(scratch, "run"))
            )

    evaluate(points[:1])  # this also loads the weights and compiles
    one_arm_bytes = _peak_bytes()
    scan, scan_bytes = seconds(partial(evaluate, points)), _peak_bytes()
    rows = results[-1].items().to_pylist()
    logprobs = {
        p: [score for row in rows if row["arm"] == str(p) for score in row["logprobs"]] for p in points
    }
    first_block = seconds(partial(evaluate, [(0, (n + 1) / 4) for n in range(len(points))]))
    return OurScan(scan, first_block, one_arm_bytes, scan_bytes, logprobs)


class Peer:
    """The harness with a forward hook, at the faster dtype on a few requests and the fastest batch size on one arm.

    Only its `loglikelihood` is timed, so it is not charged for building the task, grading or statistics.
    """

    def __init__(self, source: str | Path, arc: Path, items: int) -> None:
        from lm_eval.api.instance import Instance
        from lm_eval.models.huggingface import HFLM

        model = load_model(source)
        self._arch, asked = (
            model.architecture,
            workloads.cloze_items(model, load_questions("arc", arc)[:items]),
        )
        pairs = [(prompt, text) for prompt, texts in asked for text in texts]
        self._requests = [Instance("loglikelihood", {}, pair, i) for i, pair in enumerate(pairs)]

        def trial(dtype: str) -> float:
            harness = HFLM(str(source), dtype=dtype, device="cpu", batch_size=_DTYPE_TRIAL)
            run = partial(harness.loglikelihood, self._requests[:_DTYPE_TRIAL], disable_tqdm=True)
            return min(seconds(run) for _ in range(2))  # the first call reads the weights

        self.dtype = min(_TOLERANCE, key=trial)
        self._harness = HFLM(str(source), dtype=self.dtype, device="cpu")
        self._harness.loglikelihood(self._requests[:1], disable_tqdm=True)
        self.batch_size = min(_BATCH_SIZES, key=lambda size: seconds(partial(self._score, (0, 1.0), size)))

    def seconds_per_arm(self, expected: Mapping[Point, list[float]]) -> float:
        """Returns the median time of a few arms from all over the scan, and checks that they give those scores."""
        points, times = list(expected), []
        for point in (points[i * (len(points) - 1) // (_PEER_ARMS - 1)] for i in range(_PEER_ARMS)):
            times.append(seconds(partial(self._score, point, self.batch_size)))
            np.testing.assert_allclose(self._logprobs, expected[point], rtol=0, atol=_TOLERANCE[self.dtype])
        return statistics.median(times)

    def _score(self, point: Point, batch_size: int) -> None:
        import torch

        body = self._harness.model.base_model
        blocks = body.h if hasattr(body, "h") else body.layers
        vector = torch.tensor(_vector(point, self._arch.hidden_size), dtype=body.dtype)

        def hook(module: Any, inputs: Any, output: Any) -> Any:
            return (output[0] + vector, *output[1:]) if isinstance(output, tuple) else output + vector

        self._harness.batch_size_per_gpu = batch_size
        with blocks[point[0]].register_forward_hook(hook):
            self._logprobs = [
                score for score, _ in self._harness.loglikelihood(self._requests, disable_tqdm=True)
            ]


def scan(source: str | Path, arc: Path, rounds: int, items: int = 64) -> Iterator[Measurement]:
    """Yields the scan's speed over the harness's, its time over that of arms on the first block, and its memory."""
    peer, runs, per_arm = Peer(source, arc, items), [], []
    for _ in range(rounds):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            runs.append(process.submit(_our_scan, source, arc, items).result())
        per_arm.append(peer.seconds_per_arm(runs[-1].logprobs))
    ours, first_block, one_arm_bytes, scan_bytes = np.median([run[:4] for run in runs], axis=0).tolist()
    arms, theirs = len(runs[0].logprobs), statistics.median(per_arm)
    yield Measurement(
        f"speed of a scan of {arms} arms / lm-evaluation-harness with a hook",
        (arms + 1) * theirs / ours,
        f"{ours:.1f} s against {arms + 1} × {theirs:.1f} s, with the baseline; {items} items; its best is "
        f"{peer.dtype} at batch size {peer.batch_size}",
    )
    detail = f"{ours:.1f} s against {first_block:.1f} s"
    yield Measurement(f"its time / that of {arms} arms on the first block", ours / first_block, detail)
    detail = f"{scan_bytes / 1e9:.2f} against {one_arm_bytes / 1e9:.2f} GB"
    yield Measurement("its peak memory / that of one arm", scan_bytes / one_arm_bytes, detail)


def main(
    arc: Annotated[Path, Option(exists=True, help="ARC questions.")],
    model: Annotated[str, Option(help="A Hugging Face folder or hub id.")] = "openai-community/gpt2",
    rounds: Annotated[int, Option(min=1, help="Timed turns of each side.")] = 3,
    items: Annotated[int, Option(min=1, help="Questions to score.")] = 64,
) -> None:
    """Time a scan of steering vectors, and print a Markdown table. Use a quiet machine."""
    print("| measure | value | detail |\n|---|---|---|")
    for row in scan(model, arc, rounds, items):
        print(f"| {row.measure} | {row.value:.2f} | {row.detail} |", flush=True)


if __name__ == "__main__":
    typer.run(main)
