"""Paired experiments with VPS. Each `vps` command is a function here, and its flags are the keywords.

Names load on first use, so importing the package does not import JAX.
"""

from typing import TYPE_CHECKING

from vps_jax.lazy import lazy_exports

if TYPE_CHECKING:
    from vps_eval.checkup import doctor as doctor
    from vps_eval.comparison import compare as compare
    from vps_eval.evaluation import ablate as ablate
    from vps_eval.evaluation import demo as demo
    from vps_eval.evaluation import evaluate as evaluate
    from vps_eval.exporting import export as export
    from vps_eval.one_prompt import generate as generate
    from vps_eval.one_prompt import inspect as inspect
    from vps_eval.process import tune_process as tune_process
    from vps_eval.result import Result as Result
    from vps_eval.result import load_run as load_run
    from vps_eval.result import report as report
    from vps_eval.settings.listing import list_settings as list_settings
    from vps_eval.tuning import calibrate as calibrate
    from vps_eval.tuning import sweep as sweep
    from vps_eval.verification import verify as verify

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "checkup": ["doctor"],
        "comparison": ["compare"],
        "evaluation": ["ablate", "demo", "evaluate"],
        "exporting": ["export"],
        "one_prompt": ["generate", "inspect"],
        "process": ["tune_process"],
        "result": ["Result", "load_run", "report"],
        "settings.listing": ["list_settings"],
        "tuning": ["calibrate", "sweep"],
        "verification": ["verify"],
    },
)
