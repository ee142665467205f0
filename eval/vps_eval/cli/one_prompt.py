"""The commands that take one prompt. A command's docstring is its help."""

import json
import sys
from typing import Any

import vps_eval
from vps_eval.api.arguments import GenerateArguments, InspectArguments
from vps_eval.cli.flags import AsJson, flags_from
from vps_eval.cli.startup import prepare_process
from vps_eval.reporting.terminal import printable
from vps_models.interface import Reply


@flags_from(GenerateArguments)
def generate(as_json: AsJson = False, **flags: Any) -> None:
    """Answer one prompt, with VPS or without."""
    prepare_process()
    result = vps_eval.generate(**flags, on_progress=None if as_json else _Printer(flags["stop"] or []))
    if as_json:
        print(json.dumps(result))
    elif "iterations" in result:
        _print_refined(result)
    if result["end"] == "length":
        tokens = len(result["token_ids"])
        when = ", while still thinking" if result.get("cut_off_thinking") else ""
        print(f"cut off after {tokens} tokens{when}; raise --max-new-tokens for more", file=sys.stderr)


@flags_from(InspectArguments, out="inspect.png")
def inspect(as_json: AsJson = False, **flags: Any) -> None:
    """Draw what VPS does in each layer on one prompt, as heat maps."""
    prepare_process()
    inspection = vps_eval.inspect(**flags)
    picture = str(inspection.path)
    print(json.dumps({"picture": picture, "layers": inspection.layers}) if as_json else printable(picture))


class _Printer:
    """Streams a reply. It holds back what may still change: half a character, or the start of a stop string."""

    def __init__(self, stop: list[str]) -> None:
        self._printed = 0
        self._held_back = max(map(len, stop), default=1) - 1

    def __call__(self, index: int, reply: Reply) -> None:
        text = reply.text
        if not reply.end:
            text = text[: max(0, len(text) - self._held_back)].rstrip("\ufffd\r")
        print(printable(text[self._printed :]), end="\n" if reply.end else "", flush=True)
        self._printed = max(self._printed, len(text))


def _print_refined(result: dict[str, Any]) -> None:
    for number, step in enumerate(result["iterations"]):
        total = step["losses"]["total"]
        loss = "no loss" if total is None else f"loss {total:.4g}"
        print(f"iteration {number}: builder {step['builder']}, {loss}", file=sys.stderr)
    print(printable(result["text"]))
    if result["oracle"]:
        print("\nOracle result: refinement saw the gold answer.")
