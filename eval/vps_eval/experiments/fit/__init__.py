"""The experiment of `calibrate`: the parameters of a change, fitted with the weights frozen.

Adam fits `gain = bound × tanh(θ)` from θ = 0, and a plain scale is `1 + gain / 8`. A step takes about 384 tokens,
or nine ARC questions, on any device, unless `--batch-size` sets the number of items. The fit goes in rounds of 16
to 128 steps. In each, the learning rate falls in a straight line to zero, from `--learning-rate` divided by the
square root of the round's number. Then the loss on the validation items is checked. If a loss or a gradient stops
being finite, the fit ends with a warning that it diverged. Its last good step is then checked too, and kept if it
is the best.

A user's change has the same steps, rounds, validation items and `--kl-data`. Its `params` are fitted in float32,
and its optimizer keeps its own schedule. An optimizer that needs the loss gets it, and one with a line search, such
as `optax.lbfgs`, gets the step's loss as a function. On choices, the loss is the cross-entropy at the task's usual
length exponent, or at that of `--objective`. Its arm is called `fitted`. Such a fit resumes only with the same
first `params`, the same optimizer, and a change that still gives the same model, both near the first `params` and
where the fit stopped.
"""

from vps_eval.experiments.fit.procedure import run_fit
from vps_eval.experiments.fit.recipe import Recipe
from vps_eval.experiments.fit.user_fit import UserFit, run_user_fit

__all__ = ["Recipe", "UserFit", "run_fit", "run_user_fit"]
