"""Experiments that run arms side by side on the same items: `evaluate` and `ablate`."""

from collections.abc import Sequence
from functools import partial

from vps_eval.api.arguments import AblateArguments, EvaluateArguments
from vps_eval.api.arms import RequestedArms, refinement_target
from vps_eval.api.result import Result, settings_of
from vps_eval.api.signatures import takes
from vps_eval.api.starting import start_experiment
from vps_eval.api.suite import run_on_tasks
from vps_eval.arms.arm import Arm, with_controls
from vps_eval.arms.loaded import default_name, mark_duplicates
from vps_eval.experiments.experiment import Experiment
from vps_eval.settings.grids import load_grid
from vps_eval.settings.values import Settings


@takes(EvaluateArguments)
def evaluate(arguments: EvaluateArguments) -> Result:
    """Runs the baseline and each arm on the same items, and tests the differences.

    In a suite, `shots_data` and `subset` are dicts by task too, and `split` and `metric` may be. A task that `data`
    leaves out uses its own. `style` and `window` go to the tasks that have them, and every other option applies to
    each task.

    A function that is given as `metric` is first tried on a made-up answer, so that a mistake in it shows before a
    model loads. Its values are stored under its name, which is `custom` for a lambda.

    Args:
        task: `arc` for multiple choice, `gsm8k` for problems with a short answer, `text` for perplexity, or a
            `Task` of your own.
            A list of them is a suite, with one verdict, for which `data` is a dict by task.
        model: The baseline. It is a `LanguageModel`, anything that `load_model` takes, or an object with `score`
            or `generate`.
        arms: The arms by name. Each is a config, a changed model or its `patch`, an adapter's folder, another
            checkpoint, or an object with `score` or `generate`. Without them there is one arm, `vps`, which has
            `config`. Each is tested against the baseline, and against the arms after it.
        arm: Functions from the model to further arms, by name, or texts such as `mine=file.py:function` and,
            for an adapter's folder or hub id, `mine=./my-lora`. The arm `vps` then runs only if there is a `config`
            or `set`.
        config: A `VPSConfig`, a preset's name, a TOML file, or the result of `calibrate` or `sweep`.
        set: Settings to change in every arm that has any, such as `{"gamma": 0.7}`.
        out: The folder that keeps the run, and resumes it. Without it nothing is kept.

    Returns:
        The run's verdict, statistics and records.

    Examples:
        >>> import vps_eval
        >>> from vps_models import load_model
        >>> model = load_model("openai-community/gpt2")
        >>> skipped = model.hooked({"layers_1": lambda x, y: x})
        >>> result = vps_eval.evaluate("arc", model, arms={"skip": skipped}, data="demo")
        >>> result.table()["arm"].to_pylist()
        ['baseline', 'skip']
    """
    requested, refine = RequestedArms(arguments), refinement_target(arguments.refine)

    def choose_arms(experiment: Experiment) -> tuple[Sequence[Arm], Sequence[Arm]]:
        arms = treatments = requested.make(experiment)
        used_by_controls = ["seed"] if arguments.controls else []
        for arm in treatments:
            prefix = f"{arm.name}: " if len(treatments) > 1 else ""
            arm.warn_of_ineffective(experiment.task.refines, used_by_controls, prefix)
        if arguments.controls:
            arms = with_controls(treatments, arguments.seed, experiment.task.setup.kept.without_controls)
        return arms, treatments

    start = partial(start_experiment, "eval", refine=refine, controls=arguments.controls)
    return run_on_tasks(arguments, start, choose_arms)


@takes(AblateArguments)
def ablate(arguments: AblateArguments) -> Result:
    """Changes one setting of `config` at a time, and tests each change.

    Args:
        task: A task's name, a `Task` or a list of them, as in `evaluate`.
        model: A `LanguageModel`, or anything that `load_model` takes.
        grid: Each setting's values, such as `{"rank": [1, 4]}`, or a preset or TOML file of them. The default is
            the ablation of the paper's section 6.4.
        config: The settings that each arm starts from, as in `evaluate`.
        set: Settings to change in `config`, such as `{"gamma": 0.7}`.

    Returns:
        A run with the baseline, the unchanged settings, and an arm for each change.

    Examples:
        >>> import vps_eval
        >>> result = vps_eval.ablate("arc", "openai-community/gpt2", {"tau": [0.4]}, data="demo")
        >>> result.table()["arm"].to_pylist()
        ['baseline', 'vps', 'tau=0.4']
    """
    refine = refinement_target(arguments.refine)
    changes = load_grid(arguments.grid or "ablation").one_at_a_time()

    def settings_by_arm(unchanged: Settings) -> dict[str, Settings]:
        changed = {name: unchanged.overridden(change, "--grid") for name, change in changes.items()}
        return {default_name(unchanged): unchanged} | changed

    given = settings_of(arguments.config, arguments.set)
    settings_by_arm(given)  # a fault in the grid waits for no download

    def choose_arms(experiment: Experiment) -> tuple[Sequence[Arm], Sequence[Arm]]:
        settings = settings_by_arm(experiment.task.adapt_settings(given))
        arms = [experiment.arm(name, values, refine) for name, values in settings.items()]
        arms = mark_duplicates(arms, experiment.task.refines)
        return arms, arms[:1]  # the other arms are changes to the first, and share its controls

    return run_on_tasks(arguments, partial(start_experiment, "ablate", refine=refine), choose_arms)
