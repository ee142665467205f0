"""Times decoding and scoring, with VPS and without, on random weights."""

import dataclasses
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import traverse_util

from vps_jax import Patched, use_pallas
from vps_models.checkpoint.architecture import Architecture
from vps_models.checkpoint.parameters import parameters
from vps_models.decoder.attention import PROMPT
from vps_models.generation.steps import empty_slots
from vps_models.model import LanguageModel, place_model
from vps_models.runtime.launches import launches
from vps_models.runtime.network import assemble
from vps_models.runtime.passes import Inputs, embed
from vps_models.scoring.packing import pack
from vps_models.scoring.planning import plan
from vps_models.scoring.reading import read
from vps_models.scoring.requests import Request

# The blocks of Qwen2.5-0.5B, with a small vocabulary.
_ARCH = Architecture(4096, 896, 4864, 24, 14, 2, 64, 4096, tuple(1e6 ** -(np.arange(32) / 32)))
_CPU_LAYERS, _TURNS = 2, 7


class Timing(NamedTuple):
    """The median milliseconds of one step, by side: `off`, `on` and perhaps `pallas`."""

    step: str
    milliseconds: dict[str, float]


def random_model(dtype: str | None, arch: Architecture | None = None) -> LanguageModel:
    """It has weights and no tokenizer. By default a CPU gets few blocks."""
    on_cpu = jax.default_backend() == "cpu"
    arch = arch or (dataclasses.replace(_ARCH, num_layers=_CPU_LAYERS) if on_cpu else _ARCH)
    checkpoint: Any = SimpleNamespace(architecture=arch)
    model, params = place_model(lambda: checkpoint, dtype, None), {}
    pool = (np.random.default_rng(0).standard_normal(1_000_003) / 30).astype(jax.numpy.dtype(model.dtype))
    for it in parameters(arch):
        values = np.ones(it.shape, pool.dtype) if it.kind == "scale" else np.resize(pool, it.shape)
        params[it.path] = jax.device_put(values)
    vars(model)["_loaded"] = traverse_util.unflatten_dict(params, sep="/")
    return model


def _decoding(model: LanguageModel, rows: int, vps: Patched | None) -> Callable[[], Any]:
    network, ids = assemble(model, vps), np.arange(rows, dtype=np.int32)[:, None]
    start, layout = embed(network.ends, Inputs(ids, np.full_like(ids, 200), np.full_like(ids, PROMPT + 1)))
    blocks, caches = launches(network), [past.kv for past in empty_slots(network.ends, rows, 256).past]

    def step() -> Any:
        x = start
        for i, launch in enumerate(blocks):
            x, caches[i] = launch(caches[i], x, layout, None)
        return x

    return step


def _scoring(model: LanguageModel, vps: Patched | None) -> Callable[[], Any]:
    tokens = np.random.default_rng(0).integers(0, _ARCH.vocab_size, (400, 46)).tolist()
    requests = [Request(ids[:26], [ids[at : at + 5] for at in range(26, 46, 5)]) for ids in tokens]
    indices, shape = plan(model, requests, None)[0]
    return partial(read, assemble(model, vps), pack(model, [requests[i] for i in indices], shape))


def time_steps(model: LanguageModel, pallas: bool) -> Iterator[Timing]:
    """The sides take turns, after a call each to compile. `pallas` adds the fused kernel to decoding."""
    rows, vps = 64 if model.accelerator else 16, model.patch()
    decoding, both = partial(_decoding, model, rows), {"off": None, "on": vps}
    steps = {
        f"decoding {rows} rows": (decoding, both | ({"pallas": vps} if pallas else {})),
        "scoring multiple choice": (partial(_scoring, model), both),
    }
    for name, (prepare, sides) in steps.items():
        runs, seconds = (
            {side: prepare(own) for side, own in sides.items()},
            {side: list[float]() for side in sides},
        )
        for _ in range(_TURNS + 1):
            for side, run in runs.items():
                start = time.perf_counter()
                with use_pallas(side == "pallas"):
                    jax.block_until_ready(run())
                seconds[side].append(time.perf_counter() - start)
        yield Timing(name, {side: 1000 * statistics.median(times[1:]) for side, times in seconds.items()})
