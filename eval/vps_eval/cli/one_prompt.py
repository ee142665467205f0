"""The commands that take one prompt."""

import dataclasses
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from typer import Option

import vps_eval
from vps_eval.cli.flags import METHOD, GenerationFlags, Json, MethodFlags, ModelFlags, Refine, takes
from vps_eval.reporting.terminal import printable

if TYPE_CHECKING:
    from vps_models.interface import Reply

Prompt = Annotated[str, Option(help="The text to answer.")]
Raw = Annotated[bool, Option("--raw", help="Skip the chat template.")]


class _Printer:
    """Streams a reply. What may still change, half a character or the start of a stop string, is held back."""

    def __init__(self, stop: list[str]) -> None:
        self._shown, self._held = 0, max(map(len, stop), default=1) - 1

    def __call__(self, index: int, reply: "Reply") -> None:
        text = (
            reply.text if reply.end else reply.text[: max(0, len(reply.text) - self._held)].rstrip("\ufffd\r")
        )
        print(printable(text[self._shown :]), end="\n" if reply.end else "", flush=True)
        self._shown = max(self._shown, len(text))


@dataclasses.dataclass
class ReplyFlags:
    heading: ClassVar[str] = "Prompt"
    prompt: Prompt
    raw: Raw = False
    no_vps: Annotated[bool, Option("--no-vps", help="Answer without VPS.", rich_help_panel=METHOD)] = False
    gold: Annotated[
        str | None,
        Option(
            help="The right answer, for refinement to aim at. It implies --refine gold.",
            rich_help_panel=METHOD,
        ),
    ] = None
    refine: Refine = "none"
    stop: Annotated[
        list[str] | None,
        Option(help="End the reply at this text. Repeatable.", rich_help_panel=GenerationFlags.heading),
    ] = None
    seed: Annotated[int, Option(min=0, help="Fixes sampling.", rich_help_panel=GenerationFlags.heading)] = 0


@takes(ModelFlags, ReplyFlags, MethodFlags, GenerationFlags)
def generate(as_json: Json = False, **flags: Any) -> None:
    """Answer one prompt, with VPS or without."""
    vps_eval.tune_process()
    result = vps_eval.generate(**flags, on_progress=None if as_json else _Printer(flags["stop"] or []))
    if as_json:
        print(json.dumps(result))
    elif "iterations" in result:
        _print_refined(result)
    if result["end"] == "length":
        count = len(result["token_ids"])
        when = ", while still thinking" * result.get("cut_off_thinking", False)
        print(f"cut off after {count} tokens{when}; raise --max-new-tokens for more", file=sys.stderr)


def _print_refined(result: dict[str, Any]) -> None:
    for t, step in enumerate(result["iterations"]):
        total = step["losses"]["total"]
        loss = "no loss" if total is None else f"loss {total:.4g}"
        print(f"iteration {t}: builder {step['builder']}, {loss}", file=sys.stderr)
    print(printable(result["text"]))
    if result["oracle"]:
        print("\nOracle result: refinement saw the gold answer.")


@takes(ModelFlags, MethodFlags)
def inspect(
    prompt: Prompt = "A shop sells 3 pens for 2 dollars. How much do 12 pens cost?",
    raw: Raw = False,
    out: Annotated[Path, Option(help="The picture: a .png, .svg or .pdf file.")] = Path("inspect.png"),
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Draw what VPS does in each layer on one prompt, as heat maps."""
    vps_eval.tune_process()
    found = vps_eval.inspect(prompt=prompt, raw=raw, out=out, **flags)
    picture = str(found.path)
    print(json.dumps({"picture": picture, "layers": found.layers}) if as_json else printable(picture))
