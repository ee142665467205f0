"""The flags that commands share. Each has the name and the default of a keyword of the public functions."""

import copy
import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, get_args

from typer import Argument, Option
from typer.models import OptionInfo

from vps_eval.cli.defaults import defaults_from
from vps_eval.tasks import TASKS

Command = Callable[..., None]
_METAVARS: dict[Any, str] = {int: "N", float: "X", str: "TEXT", list[str]: "TEXT", Path: "PATH"}
_TaskName: Any = Literal[tuple(TASKS)]
Task = Annotated[
    _TaskName, Argument(help="; ".join(f"{name} is {task.about}" for name, task in TASKS.items()) + ".")
]
DATA, METHOD, RUN = "Data", "The change", "The run"  # headings in --help that several groups share
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Verbose = Annotated[bool, Option("--verbose", help="Print every table, not just the first.")]
Dtype = Annotated[
    Literal["float32", "bfloat16"] | None,
    Option(help="The weights' precision. By default bfloat16 on a GPU or TPU, and float32 on a CPU."),
]
Seed = Annotated[int, Option(min=0, help="Fixes sampling and the drawing of items.")]
Encoding = Annotated[str | None, Option(help="The data's text encoding, where it cannot be detected.")]
Refine = Annotated[
    Literal["gold", "self", "none"],
    Option(
        help="Answer each item several times, adjusting VPS in between. self aims at the model's own answer. "
        "gold aims at the right answer, so its accuracy is not a fair test.",
        rich_help_panel=METHOD,
    ),
]


def takes(*groups: Callable[..., object]) -> Callable[[Command], Command]:
    """Makes the fields of these dataclasses a command's flags, which it receives as `**flags`.

    `--help` lists each under the `heading` of the class that declares it, unless it has its own `rich_help_panel`.
    """

    def declare(command: Command) -> Command:
        parameters = [
            parameter.replace(kind=parameter.KEYWORD_ONLY, annotation=_for_help(source, parameter))
            for source in (*groups, command)
            for parameter in inspect.signature(source).parameters.values()
            if parameter.kind is not parameter.VAR_KEYWORD
        ]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return declare


def _for_help(source: Any, parameter: inspect.Parameter) -> Any:
    """The flag's annotation, with its heading and a plain word for its value."""
    kind, option = get_args(parameter.annotation)
    option = copy.copy(option)
    for owner in getattr(source, "__mro__", ()):
        if parameter.name in inspect.get_annotations(owner):
            option.rich_help_panel = option.rich_help_panel or getattr(owner, "heading", None)
    if isinstance(option, OptionInfo) and not option.metavar:
        option.metavar = next((word for t, word in _METAVARS.items() if kind in (t, t | None)), None)
    return Annotated[kind, option]


@dataclasses.dataclass
class MethodFlags:
    heading: ClassVar[str] = METHOD
    config: Annotated[
        str | None,
        Option(
            metavar="NAME|FILE",
            help="Settings from a preset or a TOML file. vps settings lists the presets.",
            is_eager=True,
            callback=defaults_from,
        ),
    ] = None
    set: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE",
            help="Change one setting, such as gamma=0.3. Repeatable. vps settings lists them all.",
        ),
    ] = None


@dataclasses.dataclass
class ModelFlags:
    heading: ClassVar[str] = "Model"
    model: Annotated[
        str, Option(help="A Hugging Face hub id, a model's folder, a GGUF file, or demo for GPT-2.")
    ]
    revision: Annotated[str | None, Option(help="A branch, tag or commit on the hub.")] = None
    dtype: Dtype = None
    mesh: Annotated[
        str | None,
        Option(help="Use several devices: data=2,model=4 runs 2 copies of the model, each split over 4."),
    ] = None


@dataclasses.dataclass
class RunFlags:
    heading: ClassVar[str] = RUN
    out: Annotated[Path, Option(help="The run's folder. The same command resumes an interrupted run.")]
    reuse: Annotated[
        Path | None,
        Option(
            help="Copy what an earlier run, or a folder of runs, has already computed. "
            "This extends a run to a larger --limit."
        ),
    ] = None
    seed: Seed = 0


@dataclasses.dataclass
class ClusterFlags:
    heading: ClassVar[str] = "Several machines"
    coordinator: Annotated[
        str | None, Option(help="Share the work among machines: machine 0's ADDRESS:PORT, or auto.")
    ] = None
    hosts: Annotated[int | None, Option(min=1, help="How many machines there are.")] = None
    host_id: Annotated[
        int | None, Option(min=0, help="This machine's number. Machine 0 writes the results.")
    ] = None


@dataclasses.dataclass
class DataFlags:
    heading: ClassVar[str] = DATA
    data: Annotated[
        str | None,
        Option(
            metavar="FILE|ID",
            help="A file of questions or text, or a hub dataset's id, instead of the task's own.",
        ),
    ] = None
    subset: Annotated[
        str | None, Option(help="On the hub: a dataset's subset, such as ARC-Easy in place of ARC-Challenge.")
    ] = None
    split: Annotated[str | None, Option(help="On the hub: train, validation or test.")] = None
    encoding: Encoding = None
    limit: Annotated[int | None, Option(min=1, help="Take the first N items.")] = None
    skip: Annotated[int, Option(min=0, help="Leave out the first N items. --limit counts from there.")] = 0
    answer_base: Annotated[
        int | None,
        Option(
            min=0,
            max=1,
            metavar="0|1",
            help="Where the data's answers are numbers: the number of the first choice.",
        ),
    ] = None
    field: Annotated[
        list[str] | None,
        Option(metavar="KEY=NAME", help="The data's name for a field, such as question=Problem. Repeatable."),
    ] = None


@dataclasses.dataclass
class FilterFlags:
    heading: ClassVar[str] = DATA
    pool: Annotated[int | None, Option(min=1, help="Take N items at random.")] = None
    hardest: Annotated[
        int | None,
        Option(
            min=1, help="For arc: also report on the N items that the model is least sure of without VPS."
        ),
    ] = None


@dataclasses.dataclass
class GenerationFlags:
    heading: ClassVar[str] = "Generated replies"
    max_new_tokens: Annotated[
        int | None,
        Option(
            min=1, help="Cut a reply off after this many tokens. By default 512, or up to 4096 with thinking."
        ),
    ] = None
    think: Annotated[
        bool | None,
        Option(
            "--think/--no-think", help="Let a reasoning model think first. By default its template decides."
        ),
    ] = None
    temperature: Annotated[
        float, Option(help="Sample at this temperature. 0 always takes the likeliest token.")
    ] = 0.0
    top_k: Annotated[int, Option(help="Sample among the k likeliest tokens; 0 for all.")] = 0
    top_p: Annotated[float, Option(help="Sample among the fewest tokens whose probabilities reach p.")] = 1.0


@dataclasses.dataclass
class PromptFlags(GenerationFlags):
    heading: ClassVar[str] = "Prompts"
    style: Annotated[
        Literal["cloze", "letter"] | None,
        Option(
            help="For arc: cloze (the default) scores each choice's text as the answer. "
            "letter lists the choices and scores their letters."
        ),
    ] = None
    chat: Annotated[
        bool | None,
        Option("--chat/--raw", help="Use the chat template. By default gsm8k does and arc does not."),
    ] = None
    shots: Annotated[int, Option(min=0, help="Answered examples before each question.")] = 0
    shots_data: Annotated[
        str | None, Option(metavar="FILE|ID", help="Where those come from, instead of the hub's train split.")
    ] = None
    window: Annotated[
        int | None, Option(min=1, help="For text: the tokens in a passage. By default 512.")
    ] = None
    batch_size: Annotated[
        int | None,
        Option(min=1, help="Items computed at once. Lower it to save memory.", rich_help_panel=RUN),
    ] = None
