"""How a flag is declared, and those that commands share. Each has the name and default of a public keyword."""

from collections.abc import Callable, Mapping
from inspect import Parameter, Signature
from pathlib import Path
from typing import Any, Literal

from typer import Argument, Option

from vps_eval.cli.defaults import defaults_from
from vps_eval.tasks import TASKS

Command = Callable[..., None]
Flag = Mapping[str, Any]
REQUIRED = ...
DATA, METHOD, REPLIES, RUN = "Data", "The change", "Generated replies", "The run"  # headings in --help
_METAVARS = {int: "N", float: "X", str: "TEXT", list[str]: "TEXT", Path: "PATH"}


def flag(kind: Any, help: str, default: Any = None, **more: Any) -> Flag:
    """`more` is for Typer's `Option`, but for `spelt`, which replaces `--name`, and `positional`."""
    return {"kind": kind, "help": help, "default": default, **more}


def switch(help: str) -> Flag:
    return flag(bool, help, False)


def count(help: str, default: int | None = None, least: int = 1) -> Flag:
    return flag(int, help, default, min=least)


def source(help: str) -> Flag:
    return flag(str, help, metavar="FILE|ID")


def under(heading: str, /, **flags: Flag) -> dict[str, Flag]:
    """The flags, which `--help` lists under this heading."""
    return {name: {**own, "rich_help_panel": heading} for name, own in flags.items()}


def takes(*groups: Mapping[str, Flag], **own: Flag) -> Callable[[Command], Command]:
    """Gives a command these flags, which it receives as keywords."""

    def declare(command: Command) -> Command:
        parameters = [_parameter(name, **its) for group in (*groups, own) for name, its in group.items()]
        command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return command

    return declare


def _parameter(
    name: str, kind: Any, default: Any, spelt: str = "", positional: bool = False, **more: Any
) -> Parameter:
    if positional:
        declared = Argument(default, **more)
    else:
        more.setdefault("metavar", _METAVARS.get(kind))
        declared = Option(default, spelt or f"--{name.replace('_', '-')}", **more)
    return Parameter(name, Parameter.KEYWORD_ONLY, default=declared, annotation=kind)


def task(default: Any = REQUIRED) -> dict[str, Flag]:
    about = "; ".join(f"{name} is {kind.about}" for name, kind in TASKS.items())
    return {"task": flag(Literal[tuple(TASKS)], f"{about}.", default, positional=True)}


def config(help: str, default: Any = None, metavar: str = "NAME|FILE") -> Flag:
    return flag(str, help, default, metavar=metavar, is_eager=True, callback=defaults_from)


JSON = {"as_json": flag(bool, "Print JSON.", False, spelt="--json")}
SUMMARY = JSON | {"verbose": switch("Print every table, not just the first.")}
Dtype, Style = Literal["float32", "bfloat16"], Literal["cloze", "letter"]
DTYPE = flag(Dtype, "The weights' precision. By default bfloat16 on a GPU or TPU, and float32 on a CPU.")
REVISION = flag(str, "A branch, tag or commit on the hub.")
ENCODING = flag(str, "The data's text encoding, where it cannot be detected.")
REFINE = flag(
    Literal["gold", "self", "none"],
    "Answer each item several times, adjusting VPS in between. self aims at the model's own answer. "
    "gold aims at the right answer, so its accuracy is not a fair test.",
    "none",
)
SETTINGS = under(
    METHOD,
    config=config("Settings from a preset or a TOML file. vps settings lists the presets."),
    set=flag(
        list[str],
        "Change one setting, such as gamma=0.3. Repeatable. vps settings lists them all.",
        metavar="KEY=VALUE",
    ),
)
MODEL = under(
    "Model",
    model=flag(str, "A Hugging Face hub id, a model's folder, a GGUF file, or demo for GPT-2.", REQUIRED),
    revision=REVISION,
    dtype=DTYPE,
    mesh=flag(str, "Use several devices: data=2,model=4 runs 2 copies of the model, each split over 4."),
)
STORAGE = under(
    RUN,
    out=flag(Path, "The run's folder. The same command resumes an interrupted run.", REQUIRED),
    reuse=flag(
        Path,
        "Copy what an earlier run, or a folder of runs, has already computed. "
        "This extends a run to a larger --limit.",
    ),
    seed=count("Fixes sampling and the drawing of items.", 0, least=0),
)
CLUSTER = under(
    "Several machines",
    coordinator=flag(str, "Share the work among machines: machine 0's ADDRESS:PORT, or auto."),
    hosts=count("How many machines there are."),
    host_id=count("This machine's number. Machine 0 writes the results.", least=0),
)
ITEMS = under(
    DATA,
    data=source("A file of questions or text, or a hub dataset's id, instead of the task's own."),
    subset=flag(str, "On the hub: a dataset's subset, such as ARC-Easy in place of ARC-Challenge."),
    split=flag(str, "On the hub: train, validation or test."),
    encoding=ENCODING,
    limit=count("Take the first N items."),
    skip=count("Leave out the first N items. --limit counts from there.", 0, least=0),
    answer_base=flag(
        int,
        "Where the data's answers are numbers: the number of the first choice.",
        min=0,
        max=1,
        metavar="0|1",
    ),
    field=flag(
        list[str], "The data's name for a field, such as question=Problem. Repeatable.", metavar="KEY=NAME"
    ),
)
FILTER = under(
    DATA,
    pool=count("Take N items at random."),
    hardest=count("For arc: also report on the N items that the model is least sure of without VPS."),
)
GENERATION = under(
    REPLIES,
    max_new_tokens=count(
        "Cut a reply off after this many tokens. By default 512, or up to 4096 with thinking."
    ),
    think=flag(
        bool,
        "Let a reasoning model think first. By default its template decides.",
        spelt="--think/--no-think",
    ),
    temperature=flag(float, "Sample at this temperature. 0 always takes the likeliest token.", 0.0),
    top_k=flag(int, "Sample among the k likeliest tokens; 0 for all.", 0),
    top_p=flag(float, "Sample among the fewest tokens whose probabilities reach p.", 1.0),
)
PROMPTS = under(
    "Prompts",
    style=flag(
        Style,
        "For arc: cloze (the default) scores each choice's text as the answer. "
        "letter lists the choices and scores their letters.",
    ),
    chat=flag(bool, "Use the chat template. By default gsm8k does and arc does not.", spelt="--chat/--raw"),
    shots=count("Answered examples before each question.", 0, least=0),
    shots_data=source("Where those come from, instead of the hub's train split."),
    window=count("For text: the tokens in a passage. By default 512."),
) | under(RUN, batch_size=count("Items computed at once. Lower it to save memory."))
