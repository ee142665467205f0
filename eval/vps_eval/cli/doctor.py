"""The command that checks the device."""

import dataclasses
import json

from typer import Exit

import vps_eval
from vps_eval.cli.flags import Dtype, Json
from vps_eval.reporting.terminal import printable


def doctor(dtype: Dtype = None, as_json: Json = False) -> None:
    """Check and time the code on this device, with no download."""
    found = vps_eval.doctor(dtype=dtype)
    print(
        json.dumps(dataclasses.asdict(found) | {"passed": found.passed})
        if as_json
        else printable(repr(found))
    )
    if not found.passed:
        raise Exit(1)
