"""Fits the parameters of any change: VPS's gains, plain scales, or those of a user's function."""

import dataclasses
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import optax

from vps_eval.experiments.fit.descent import FitProblem, Point, Rounds, default_optimizer, descend
from vps_eval.experiments.fit.losses import FitLoss
from vps_eval.experiments.fit.penalty import KLPenalty
from vps_eval.experiments.fit.recipe import Recipe
from vps_eval.experiments.fit.run import FitRun
from vps_eval.runs.agreement import Rounding, shift_between
from vps_eval.runs.run_folder import RunFolder
from vps_eval.runs.run_format import Json
from vps_jax import VPSError
from vps_models.engine import Tunable

_TRIAL_ITEMS = 8
NO_TEST = "These items decided when to stop; test it on others with vps eval."


@dataclasses.dataclass(frozen=True)
class ArmFitter:
    """Fits each of a calibration's arms by the same recipe.

    Attributes:
        run: The open run, with its items and its folder.
        recipe: How to fit.
        loss: What is minimised on the items.
        penalty: What is added to it, if anything.
        optimizer: The user's, in place of the recipe's Adam.
    """

    run: FitRun
    recipe: Recipe
    loss: FitLoss
    penalty: KLPenalty | None
    optimizer: optax.GradientTransformation | None = None

    def fit(
        self, name: str, tunable: Tunable, start: Point, trial: Point, starts_at_baseline: bool = False
    ) -> tuple[Point, Json]:
        """Fits one arm, or continues its saved fit.

        Args:
            name: The arm's name.
            tunable: Its model, as a function of a point.
            start: The first point, which also holds any numbers of the loss's own.
            trial: Another point, by whose scores a resumed fit sees whether its model is the same.
            starts_at_baseline: Whether the model at `start` is known to be the baseline, and so need not be run.

        Returns:
            The point with the least validation loss, and an account of the fit for the summary.
        """
        run, recipe = self.run, self.recipe
        baseline_rows = run.baseline_logprobs(run.validation)
        baseline_losses = np.asarray(self.loss.of_rows(start, baseline_rows, run.validation), float)
        start_losses = baseline_losses if starts_at_baseline else self._validation_losses(tunable, start)
        if not np.isfinite(start_losses).all():
            raise VPSError("the loss is not finite at the first params; give params at which the model works")
        if run.folder:
            self._check_model(run.folder, name, tunable, trial)
        problem = self._problem(tunable, start, start_losses)
        rounds = Rounds.of(problem.steps_per_epoch, recipe.epochs)
        optimizer = self.optimizer or default_optimizer(recipe.learning_rate, rounds)
        best, account = descend(problem, rounds, optimizer, run.folder, name)
        account["validation_loss_baseline"] = float(baseline_losses.mean())
        if self.penalty:
            account["kl"] = self.penalty.on_held_out(tunable, best)
        return best, account

    def _problem(self, tunable: Tunable, start: Point, start_losses: np.ndarray) -> FitProblem:
        run, loss, penalty, recipe = self.run, self.loss, self.penalty, self.recipe
        requests = run.plan.requests
        batches = tunable.steps(requests, run.training, run.plan.batch_size)
        penalty_batches = penalty.training_batches(tunable, recipe.seed) if penalty else []

        def training_loss(point: Point, step: int) -> jax.Array:
            epoch, position = divmod(step, len(batches))
            batch = batches[np.random.default_rng([recipe.seed, epoch]).permutation(len(batches))[position]]
            scores = tunable.scores(point, requests, batch, keep=epoch + 1 < recipe.epochs)
            losses = loss(point, scores.logprobs, batch.indices)
            # Long items come in smaller batches: one divisor for all gives every item the same weight.
            total = losses.sum() * len(batches) / len(run.training)
            if penalty:
                passages = penalty_batches[step % len(penalty_batches)]
                comes_again = step + len(penalty_batches) < recipe.epochs * len(batches)
                total += recipe.kl * penalty.on_batches(tunable, point, [passages], comes_again)
            return total

        validate = partial(self._validation_losses, tunable)
        return FitProblem(start, len(batches), training_loss, validate, start_losses, tunable.displacement)

    def _validation_losses(self, tunable: Tunable, point: Point) -> np.ndarray:
        run, penalty = self.run, self.penalty
        rows = tunable.read(point, run.plan.requests, run.validation, run.plan.batch_size)
        losses = np.asarray(self.loss.of_rows(point, rows, run.validation), float)
        return losses + (self.recipe.kl * penalty.on_held_out(tunable, point) if penalty else 0)

    def _check_model(self, folder: RunFolder, name: str, tunable: Tunable, trial: Point) -> None:
        """Refuses to continue a fit whose model has changed.

        A fit in progress has no records to compute again. So it begins by saving a few items' scores at the point
        `trial`, and those stand in for them.
        """
        plan, arithmetic, state_name = self.run.plan, self.run.runner.store.arithmetic, f"{name}.trial"
        scores = tunable.read(trial, plan.requests, self.run.validation[:_TRIAL_ITEMS], plan.batch_size)
        records = [{"logprobs": row} if np.isfinite(row).all() else {"error": "not finite"} for row in scores]
        saved = folder.load_state(state_name) if folder.load_state(name) else None
        if saved is None:
            folder.save_state(state_name, {"arithmetic": arithmetic, "records": records})
            return
        rounding = Rounding(
            in_16_bits=plan.model.dtype != "float32",
            same_arithmetic=saved["arithmetic"] == arithmetic,
            uses_vps=tunable.uses_vps,
        )
        if not rounding.could_cause(list(map(shift_between, saved["records"], records))):
            raise VPSError(
                f"{folder.path}: arm {name!r} no longer gives the scores that it gave when its fit began, so its "
                "code or something that it reads has changed; restore that, or choose another --out"
            )


def fit_warnings(accounts: dict[str, Json]) -> Iterator[str]:
    """Yields what a user should know of how each arm's fit ended, given its account by the arm's name."""
    for name, account in accounts.items():
        best_step = account["best_step"]
        if account["stopped_by"] == "divergence":
            kept = f"those of step {best_step}" if best_step else "those that it began with"
            yield (
                f"{name}: the fit diverged after step {account['steps']}, as its loss or gradient was no longer "
                f"finite. It keeps its last good parameters, {kept}; try a lower learning rate"
            )
        elif best_step == 0:
            outcome = "changes nothing" if "gains" in account else "keeps the params that it began with"
            yield f"{name}: no step lowered the validation loss, so the fit {outcome}"
        elif account["stopped_by"] == "epochs":
            yield f"{name}: the loss was still falling; more --epochs may gain more"
