"""The arguments of each public function, which are also the flags of its command.

Each class joins some groups of `vps_eval.options` to the arguments that only its function has. Nothing here imports
JAX, so that `vps --help` is quick.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Union

from vps_eval.api.result import Config
from vps_eval.options import (
    CHANGE,
    DATA,
    DTYPES,
    FIT,
    MODEL,
    PROMPT,
    REPLIES,
    RUN,
    STYLES,
    ClusterOptions,
    DataOptions,
    Dtype,
    Encoding,
    FilterOptions,
    Flag,
    MetricOptions,
    ModelOptions,
    Options,
    PromptOptions,
    ReplyOptions,
    Revision,
    StorageOptions,
)
from vps_eval.tasks import Task

if TYPE_CHECKING:
    from vps_models import LanguageModel

Loadable = Union["LanguageModel", str, Path]

# Arguments that several functions have.
_MODEL_FLAG = Flag("A Hugging Face hub id, a model's folder, a GGUF file, or demo for GPT-2.", MODEL)
PromptText = Annotated[str, Flag("The text to answer.", PROMPT)]
Raw = Annotated[bool, Flag("Skip the chat template.", PROMPT)]
GridValues = Annotated[
    Mapping[str, Iterable[Any]] | Sequence[str | Path] | str | Path | None,
    Flag(
        "Values to try for a setting, such as gamma=0.3,0.7, or a preset or TOML file of them.",
        CHANGE,
        "KEY=V1,V2|FILE",
        repeatable=True,
    ),
]
Refine = Annotated[
    str | None,
    Flag(
        "Answer each item several times, adjusting VPS in between. self aims at the model's own answer. "
        "gold aims at the right answer, so its accuracy is not a fair test.",
        CHANGE,
        choices=("gold", "self", "none"),
    ),
]


@dataclass(frozen=True, kw_only=True)
class SettingsArguments(Options):
    """The settings of VPS. These are all the arguments of `list_settings`."""

    config: Annotated[
        Config,
        Flag("Settings from a preset or a TOML file. vps settings lists the presets.", CHANGE, "NAME|FILE"),
    ] = None
    set: Annotated[
        Mapping[str, Any] | Sequence[str] | None,
        Flag(
            "Change one setting, such as gamma=0.3. vps settings lists them all.",
            CHANGE,
            "KEY=VALUE",
            repeatable=True,
        ),
    ] = None


@dataclass(frozen=True)
class ExperimentArguments(DataOptions, SettingsArguments, StorageOptions, ModelOptions):
    """What every experiment takes."""

    task: Annotated[
        str | Task | type[Task] | Sequence[str | Task | type[Task]],
        "A task's name, such as `arc`, `gsm8k`, `text` or `harness:piqa`, or a `Task`.",
    ]
    model: Annotated[Any, _MODEL_FLAG]
    _: KW_ONLY
    seed: Annotated[int, Flag("Fixes sampling and the drawing of items.", RUN, minimum=0)] = 0


@dataclass(frozen=True)
class EvaluateArguments(ClusterOptions, MetricOptions, PromptOptions, FilterOptions, ExperimentArguments):
    """The arguments of `evaluate`."""

    arms: Annotated[Mapping[str, Any] | None, "The arms to test against the baseline, by name."] = None
    _: KW_ONLY
    arm: Annotated[
        Mapping[str, Callable[[Any], Any]] | Sequence[str] | None,
        Flag(
            "Test your own change: a function from the model to a changed one, or as NAME=FOLDER a LoRA "
            "adapter's folder or hub id. VPS then runs only with --config or --set.",
            CHANGE,
            "NAME=FILE.py:FUNCTION",
            repeatable=True,
        ),
    ] = None
    change: Annotated[
        Callable[..., Any] | Mapping[str, Any] | str | None,
        Flag(
            "The function that a stored sweep or fit was made with, when --config is its folder.",
            CHANGE,
            "FILE.py:FUNCTION",
        ),
    ] = None
    refine: Refine = "none"
    controls: Annotated[
        bool,
        Flag("Also run two controls: the change on random features, and with its sign reversed.", CHANGE),
    ] = False


@dataclass(frozen=True)
class AblateArguments(ClusterOptions, MetricOptions, PromptOptions, FilterOptions, ExperimentArguments):
    """The arguments of `ablate`."""

    grid: GridValues = None
    _: KW_ONLY
    refine: Refine = "none"


@dataclass(frozen=True)
class SweepArguments(ClusterOptions, MetricOptions, PromptOptions, ExperimentArguments):
    """The arguments of `sweep`."""

    grid: GridValues = None
    _: KW_ONLY
    change: Annotated[
        Callable[..., Any] | str | None,
        Flag(
            "Sweep your own change, not VPS: a function of the model and the grid's keys that returns a changed model.",
            CHANGE,
            "FILE.py:FUNCTION",
        ),
    ] = None
    report_data: Annotated[
        str | Path | None,
        Flag(
            "The items to test the best combination on. By default half of --data, or the hub's test split.",
            DATA,
            "FILE|ID",
        ),
    ] = None
    points: Annotated[
        int | None, Flag("Combinations computed at once. By default what fits in memory.", RUN, minimum=1)
    ] = None


@dataclass(frozen=True, kw_only=True)
class CalibrateArguments(ExperimentArguments):
    """The arguments of `calibrate`."""

    change: Annotated[
        Callable[[Any, Any], Any] | str | None,
        Flag(
            "Fit your own change, not VPS: a function of the model and the params that returns a changed model.",
            FIT,
            "FILE.py:FUNCTION",
        ),
    ] = None
    params: Annotated[
        Any,
        Flag(
            "With --change: a function of the model that returns the first params.", FIT, "FILE.py:FUNCTION"
        ),
    ] = None
    optimizer: Annotated[
        Any,
        Flag(
            "With --change: a function that returns an Optax optimizer. By default Adam, from --learning-rate.",
            FIT,
            "FILE.py:FUNCTION",
        ),
    ] = None
    kind: Annotated[
        str,
        Flag(
            "What to fit for each layer: VPS's strength, a plain scale without VPS, or both.",
            FIT,
            choices=("vps", "scale", "both"),
        ),
    ] = "vps"
    controls: Annotated[
        bool, Flag("Also fit a plain scale and random features, to see whether VPS matters.", FIT)
    ] = False
    validation_data: Annotated[
        str | Path | None,
        Flag(
            "The items that decide when to stop. By default the hub's validation split, or else a "
            "fifth of the items, up to 300.",
            FIT,
            "FILE|ID",
        ),
    ] = None
    style: Annotated[
        str,
        Flag(
            "For arc: score each choice's text (cloze) or its letter. With --change it may also be raw.",
            FIT,
            choices=STYLES,
        ),
    ] = "cloze"
    chat: Annotated[
        bool | None, Flag("With --change: use the chat template, or don't.", FIT, spelling="--chat/--raw")
    ] = None
    raw: Annotated[bool, "True is the same as `chat=False`."] = False
    objective: Annotated[
        str | None,
        Flag(
            "For arc: fit how much a choice's length counts (default), divide by it, or ignore it.",
            FIT,
            choices=("acc_fitted", "acc_norm", "acc"),
        ),
    ] = None
    epochs: Annotated[
        int | None,
        Flag("The most passes over the training items. By default 4.", FIT, minimum=1, maximum=1000),
    ] = None
    learning_rate: Annotated[
        float | None, Flag("Adam's first step size. By default 0.04.", FIT, minimum=1e-9, maximum=10)
    ] = None
    bound: Annotated[
        float | None,
        Flag(
            "The most by which VPS's strength is multiplied, with either sign. By default 4. "
            "A plain scale differs from 1 by at most an eighth of it.",
            FIT,
            minimum=1e-3,
            maximum=1e3,
        ),
    ] = None
    kl_data: Annotated[
        str | Path | None, Flag("A plain text on which the model should not change.", FIT, "FILE")
    ] = None
    kl: Annotated[
        float | None, Flag("How much a change on --kl-data costs. By default 1.", FIT, minimum=0)
    ] = None
    batch_size: Annotated[int | None, Flag("The most items in one step.", FIT, minimum=1)] = None


@dataclass(frozen=True, kw_only=True)
class DemoArguments(SettingsArguments):
    """The arguments of `demo`."""

    model: Annotated[
        Loadable | None,
        Flag("A hub id, a model's folder or a GGUF file. By default openai-community/gpt2.", MODEL),
    ] = None
    prompt: Annotated[str, Flag("The text whose next token is shown.", PROMPT)] = "The sky is blue because"
    replies: Annotated[bool, "Whether each arm also replies to the prompt, in up to 48 tokens."] = True
    dtype: Dtype = None
    out: Annotated[str | Path | None, Flag("Keep the run in this folder.", metavar="PATH")] = None


@dataclass(frozen=True)
class GenerateArguments(ReplyOptions, SettingsArguments, ModelOptions):
    """The arguments of `generate`."""

    model: Annotated[Loadable, _MODEL_FLAG]
    prompt: PromptText
    _: KW_ONLY
    raw: Raw = False
    no_vps: Annotated[bool, Flag("Answer without VPS.", CHANGE)] = False
    gold: Annotated[
        str | None, Flag("The right answer, for refinement to aim at. It implies --refine gold.", CHANGE)
    ] = None
    refine: Refine = "none"
    stop: Annotated[Sequence[str] | None, Flag("End the reply at this text.", REPLIES, repeatable=True)] = (
        None
    )
    seed: Annotated[int, Flag("Fixes sampling.", REPLIES, minimum=0)] = 0
    on_progress: Annotated[
        Callable[[int, Any], None] | None,
        "Is called with 0 and the reply so far, in place of the progress on stderr. Refinement does not call it.",
    ] = None


@dataclass(frozen=True)
class InspectArguments(SettingsArguments, ModelOptions):
    """The arguments of `inspect`."""

    model: Annotated[Loadable, _MODEL_FLAG]
    prompt: PromptText = "A shop sells 3 pens for 2 dollars. How much do 12 pens cost?"
    _: KW_ONLY
    raw: Raw = False
    out: Annotated[str | Path | None, Flag("The picture: a .png, .svg or .pdf file.", metavar="PATH")] = None


@dataclass(frozen=True)
class ExportArguments(Options):
    """The arguments of `export`."""

    model: Annotated[
        Loadable,
        Flag(
            "An adapter to merge, or the model that was calibrated: a hub id, folder, GGUF file, or demo.",
            MODEL,
        ),
    ]
    _: KW_ONLY
    config: Annotated[
        Config, Flag("The calibration.toml that vps calibrate --kind scale wrote.", CHANGE, "FILE")
    ] = None
    out: Annotated[str | Path, Flag("A new or empty folder.", metavar="PATH")]
    dtype: Annotated[
        str,
        Flag(
            "The saved weights' precision. bfloat16 halves their size and changes the log-probabilities.",
            choices=DTYPES,
        ),
    ] = "float32"
    revision: Revision = None


@dataclass(frozen=True)
class VerifyArguments(SettingsArguments):
    """The arguments of `verify`."""

    prediction: Annotated[str | None, Flag("A reply.", DATA)] = None
    gold: Annotated[str | None, Flag("The right answer.", DATA)] = None
    _: KW_ONLY
    sample: Annotated[
        Sequence[str] | None, Flag("Another reply, to measure how well they agree.", DATA, repeatable=True)
    ] = None
    data: Annotated[
        str | Path | None, Flag("A file of pairs, with the keys prediction and gold.", DATA, "PATH")
    ] = None
    encoding: Encoding = None


@dataclass(frozen=True, kw_only=True)
class DoctorArguments(Options):
    """The arguments of `doctor`."""

    dtype: Dtype = None
