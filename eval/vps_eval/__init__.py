"""Paired experiments on changes to a frozen model.

Each `vps` command is a function here, and its flags are the keywords. Names load on first use, so importing the
package does not import JAX.
"""

from typing import TYPE_CHECKING

from vps_jax.lazy import lazy_exports

if TYPE_CHECKING:
    from vps_eval.api.checkup import doctor as doctor
    from vps_eval.api.comparison import compare as compare
    from vps_eval.api.demonstration import demo as demo
    from vps_eval.api.evaluation import ablate as ablate
    from vps_eval.api.evaluation import evaluate as evaluate
    from vps_eval.api.exporting import export as export
    from vps_eval.api.listing import list_settings as list_settings
    from vps_eval.api.one_prompt import generate as generate
    from vps_eval.api.one_prompt import inspect as inspect
    from vps_eval.api.process import tune_process as tune_process
    from vps_eval.api.result import Result as Result
    from vps_eval.api.result import load_run as load_run
    from vps_eval.api.result import report as report
    from vps_eval.api.tuning import calibrate as calibrate
    from vps_eval.api.tuning import sweep as sweep
    from vps_eval.api.verification import verify as verify

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "api.checkup": ["doctor"],
        "api.comparison": ["compare"],
        "api.demonstration": ["demo"],
        "api.evaluation": ["ablate", "evaluate"],
        "api.exporting": ["export"],
        "api.one_prompt": ["generate", "inspect"],
        "api.process": ["tune_process"],
        "api.result": ["Result", "load_run", "report"],
        "api.listing": ["list_settings"],
        "api.tuning": ["calibrate", "sweep"],
        "api.verification": ["verify"],
    },
)
