"""The commands that take one prompt."""

import json
import sys
from pathlib import Path
from typing import Any

import vps_eval
from vps_eval.cli import flags
from vps_eval.cli.flags import METHOD, REPLIES, REQUIRED, count, flag, switch, takes, under
from vps_eval.reporting.terminal import printable
from vps_models.interface import Reply

_PROMPT, _RAW = "The text to answer.", switch("Skip the chat template.")


class _Printer:
    """Streams a reply. What may still change, half a character or the start of a stop string, is held back."""

    def __init__(self, stop: list[str]) -> None:
        self._shown, self._held = 0, max(map(len, stop), default=1) - 1

    def __call__(self, index: int, reply: Reply) -> None:
        text = (
            reply.text if reply.end else reply.text[: max(0, len(reply.text) - self._held)].rstrip("\ufffd\r")
        )
        print(printable(text[self._shown :]), end="\n" if reply.end else "", flush=True)
        self._shown = max(self._shown, len(text))


@takes(
    flags.MODEL,
    under("Prompt", prompt=flag(str, _PROMPT, REQUIRED), raw=_RAW),
    under(
        METHOD,
        no_vps=switch("Answer without VPS."),
        gold=flag(str, "The right answer, for refinement to aim at. It implies --refine gold."),
        refine=flags.REFINE,
    ),
    under(
        REPLIES,
        stop=flag(list[str], "End the reply at this text. Repeatable."),
        seed=count("Fixes sampling.", 0, least=0),
    ),
    flags.SETTINGS | flags.GENERATION | flags.JSON,
)
def generate(as_json: bool, **given: Any) -> None:
    """Answer one prompt, with VPS or without."""
    vps_eval.tune_process()
    result = vps_eval.generate(**given, on_progress=None if as_json else _Printer(given["stop"] or []))
    if as_json:
        print(json.dumps(result))
    elif "iterations" in result:
        _print_refined(result)
    if result["end"] == "length":
        tokens = len(result["token_ids"])
        when = ", while still thinking" * result.get("cut_off_thinking", False)
        print(f"cut off after {tokens} tokens{when}; raise --max-new-tokens for more", file=sys.stderr)


def _print_refined(result: dict[str, Any]) -> None:
    for t, step in enumerate(result["iterations"]):
        total = step["losses"]["total"]
        loss = "no loss" if total is None else f"loss {total:.4g}"
        print(f"iteration {t}: builder {step['builder']}, {loss}", file=sys.stderr)
    print(printable(result["text"]))
    if result["oracle"]:
        print("\nOracle result: refinement saw the gold answer.")


@takes(
    flags.MODEL | flags.SETTINGS,
    prompt=flag(str, _PROMPT, "A shop sells 3 pens for 2 dollars. How much do 12 pens cost?"),
    raw=_RAW,
    out=flag(Path, "The picture: a .png, .svg or .pdf file.", Path("inspect.png")),
    **flags.JSON,
)
def inspect(as_json: bool, **given: Any) -> None:
    """Draw what VPS does in each layer on one prompt, as heat maps."""
    vps_eval.tune_process()
    found = vps_eval.inspect(**given)
    picture = str(found.path)
    print(json.dumps({"picture": picture, "layers": found.layers}) if as_json else printable(picture))
