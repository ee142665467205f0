"""Experiments that run arms side by side on the same items: `evaluate`, `ablate` and `demo`."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

from vps_eval.api.result import Config, Result, settings_of
from vps_eval.data import demo_questions
from vps_eval.experiments import designs
from vps_eval.experiments.arms import (
    Arm,
    applied,
    check_names,
    default_name,
    guide_of,
    warn_of_ineffective,
    with_controls,
)
from vps_eval.experiments.opening import Storage
from vps_eval.experiments.passages import causal
from vps_eval.experiments.prompting import Prompting
from vps_eval.experiments.runner import Work
from vps_eval.experiments.sources import Cluster, DataSource, ItemFilter, Model, ModelSource
from vps_eval.progress.activity import activity
from vps_eval.settings.grids import GridSource, load_grid
from vps_eval.settings.keywords import check_choice, check_counts, with_keywords
from vps_eval.settings.values import Changes, Settings
from vps_eval.tasks import TASKS
from vps_jax import VPSError
from vps_models import generate

_DEMO_PROMPT = "Why is the sky blue? Answer in one sentence."


def _check_task(task: str, refine: str | None) -> None:
    check_choice("task", task, [*TASKS, "text"])
    if task == "text" and guide_of(refine):
        raise VPSError("a text has no answers to refine; give --refine none")


def _suited(task: str, settings: Settings) -> Settings:
    return causal(settings) if task == "text" else settings


def _work(
    task: str,
    model: Model,
    loading: ModelSource,
    source: DataSource,
    items: ItemFilter,
    prompting: Prompting,
    storage: Storage,
    seed: int,
    likelihoods: bool = False,
) -> Work:
    """The data is read first, as a fault in it should not wait for a download."""
    if task == "text":
        text = source.prose()
        return prompting.passages(loading.open(model), text, source.limit, items, seed)
    questions = items.draw(task, source.load(task, "test"), seed)
    return prompting.work(task, loading.open(model), questions, source, seed, storage, likelihoods)


@with_keywords
def evaluate(
    task: str,
    model: Model,
    arms: Mapping[str, Config] | None = None,
    *,
    config: Config = None,
    set: Changes = None,
    controls: bool = False,
    refine: str | None = "none",
    seed: int = 0,
    source: DataSource,
    items: ItemFilter,
    prompting: Prompting,
    storage: Storage,
    loading: ModelSource,
    cluster: Cluster,
) -> Result:
    """Runs the baseline and each arm on the same items, and tests the differences.

    Args:
        task: `arc` for multiple choice, `gsm8k` for problems with a short answer, or `text` for perplexity.
        model: a `LanguageModel`, or anything that `load_model` takes.
        arms: configs by name. Without them there is one arm, `vps`, which has `config`.
        config: a `VPSConfig`, a preset's name, a TOML file, or the result of `calibrate` or `sweep`.
        set: settings to change in every arm, such as `{"gamma": 0.7}`.
        controls: give each arm two more, one with random selectors and one with the opposite sign.
        out: the folder that keeps the run, and resumes it. Without it nothing is kept.

    The other keywords are the flags of `vps eval`, with `_` for `-`.
    """
    _check_task(task, refine)
    check_counts(0, seed=seed)
    if arms is not None and config is not None:
        raise VPSError("arms and config exclude each other; give the config as one of the arms")
    if arms is not None:
        check_names(arms)
    cluster.join(loading.mesh)
    guide = guide_of(refine)
    if arms is None:
        settings = settings_of(config, set)
        named = {default_name(settings): settings}
    else:
        named = {name: settings_of(own, set) for name, own in arms.items()}
    chosen = [Arm(name, _suited(task, own), guide) for name, own in named.items()]
    work = _work(task, model, loading, source, items, prompting, storage, seed, likelihoods=controls)
    for arm in chosen:
        assert arm.settings is not None
        prefix = f"{arm.name}: " * (len(chosen) > 1)
        arm.settings.warn_of_ineffective(designs.mode_of(work, guide), ["seed"] * controls, prefix)
    chosen = with_controls(chosen) if controls else chosen
    run = designs.side_by_side(work, storage, "eval", source.name(task, "test"), chosen, items.hardest, seed)
    return Result(run, storage.folder)


@with_keywords
def ablate(
    task: str,
    model: Model,
    grid: GridSource = None,
    *,
    config: Config = None,
    set: Changes = None,
    refine: str | None = "none",
    seed: int = 0,
    source: DataSource,
    items: ItemFilter,
    prompting: Prompting,
    storage: Storage,
    loading: ModelSource,
    cluster: Cluster,
) -> Result:
    """Changes one setting of `config` at a time.

    `grid` has each setting's values, such as `{"rank": [1, 4]}`, or is what `--grid` takes. The default is the
    paper's section 6.4. The other keywords are as in `evaluate`.
    """
    _check_task(task, refine)
    check_counts(0, seed=seed)
    cluster.join(loading.mesh)
    guide, settings, changes = guide_of(refine), settings_of(config, set), load_grid(grid or "ablation")
    work = _work(task, model, loading, source, items, prompting, storage, seed)
    arms = designs.ablation_arms(work, _suited(task, settings), changes, guide)
    arms = [dataclasses.replace(a, settings=a.settings and _suited(task, a.settings)) for a in arms]
    warn_of_ineffective(arms, designs.mode_of(work, guide))
    run = designs.side_by_side(work, storage, "ablate", source.name(task, "test"), arms, items.hardest, seed)
    return Result(run, storage.folder)


@with_keywords
def demo(
    *, config: Config = None, set: Changes = None, out: str | Path | None = None, dtype: str | None = None
) -> Result:
    """A small real model on 24 model-written questions. `summary["generation"]` has one reply from each arm."""
    settings, model, storage = settings_of(config, set), ModelSource(dtype=dtype).open("demo"), Storage(out)
    settings.warn_of_ineffective("plain")
    work = Prompting(batch_size=24).work("arc", model, demo_questions(), DataSource(), 0, storage)
    name = "model-written, model-labelled questions"
    run = designs.side_by_side(work, storage, "demo", name, [Arm(default_name(settings), settings)], None, 0)
    replies = {}
    for arm, own in {"baseline": None, default_name(settings): settings}.items():
        scaled, vps = applied(model, own)
        with activity("replying"):
            replies[arm] = generate(scaled, [_DEMO_PROMPT], vps, max_new_tokens=48)[0].text
    assert run.summary is not None
    summary = run.summary | {"generation": {"prompt": _DEMO_PROMPT, **replies}}
    return Result(dataclasses.replace(run, summary=summary), storage.folder)
