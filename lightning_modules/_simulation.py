"""Training on simulated rows: all that `simulate=True` adds to a module.

Where the groups barely overlap, the weights rest on few rows, and so does the penalty. A data module's `simulation`
redraws the same people under every intervention, which gives a second estimate of the penalty, without weights. With P
the penalty on a batch and S that on a sample of the simulated rows, a step minimises

    loss + weight * (P + S) / 2                     at a fixed penalty weight,
    loss + weight * P + simulated_weight * S        under a budget, where each weight is steered by its own rows.

Only the published penalty has such an estimate: simulated rows have no outcomes, and no use at a cut-off.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import Any

import lightning
from torch import Tensor, nn

from cifair_reg import Budget, FairnessBudget, PropensityWeights

from ._calling import float_outputs_of, in_eval_mode


class SimulatedTerm:
    """The simulated rows' part of a module's loss, with the state and the logged weight of any budget on them.

    Args:
        trainer: its data module's `simulation` gives the rows. If that is None, the term changes nothing.
        budget: the limit to steer the simulated rows to, or None if the weight is fixed or nothing is being trained.
        options: the module's `penalty_options`.
    """

    def __init__(self, trainer: lightning.Trainer, budget: Budget | None, options: Mapping[str, Any]) -> None:
        self._loss_options = {name: value for name, value in options.items() if name != "memory"}
        self._budget: FairnessBudget | None = None
        if budget is not None and (simulation := _simulation_of(trainer)) is not None:
            self._budget = _SilentBudget(simulation.table, budget, **options)

    def averaged_with(self, penalty: Tensor, module: Any, batch_outputs: Tensor) -> Tensor:
        """Returns (P + S) / 2 for a batch's `penalty` P, at a fixed penalty weight."""
        simulation = _simulation_of(module.trainer)
        if simulation is None:
            return penalty
        simulated = simulation.penalty(
            lambda inputs: _points_of(module, inputs, batch_outputs), module.global_step, **self._loss_options
        )
        return (penalty + simulated) / 2

    def added_to(self, loss: Tensor, module: Any, batch_outputs: Tensor, multiclass: bool) -> Tensor:
        """Returns loss + simulated_weight * S under a budget, and otherwise the loss."""
        if self._budget is None:
            return loss
        inputs, positions = _simulation_of(module.trainer).batch(module.global_step)
        self._budget.multiclass = multiclass
        return loss + self._budget(_points_of(module, inputs, batch_outputs), positions)

    def scalars(self) -> dict[str, float]:
        return {} if self._budget is None else {"budget/simulated_weight": self._budget.penalty_weight}

    def state(self) -> dict[str, Any]:
        """Returns the entries to add to the penalty's state in a checkpoint. Only a budget has any."""
        return {} if self._budget is None else {"simulated": {"state": dict(self._budget.state_dict())}}

    def load_state(self, saved: Mapping[str, Any]) -> None:
        if self._budget is not None and "simulated" in saved:
            self._budget.load_state_dict(saved["simulated"]["state"])


class _SilentBudget(FairnessBudget):
    """The budget on simulated rows. It gives no notices, since every reported figure is of real rows."""

    def __init__(self, table: PropensityWeights, budget: Budget, **options: Any) -> None:
        # Every rank has the same rows. They are the same people in each group, so they need no debiasing.
        super().__init__(table, budget=budget, **options | {"sync": False, "debias": False})
        self._notices.is_silent = True


def _simulation_of(trainer: lightning.Trainer) -> Any:
    """Returns the data module's `Simulation` or None. The data module fits it when it is first asked for."""
    datamodule: Any = getattr(trainer, "datamodule", None)
    if not hasattr(datamodule, "simulation"):
        raise ValueError(
            "simulate=True needs one of this library's data modules. Give the trainer one, or leave it out."
        )
    return datamodule.simulation


def _points_of(module: Any, inputs: Tensor, batch_outputs: Tensor) -> Tensor:
    """Runs a `FairModule` on simulated (rows, features) in eval mode, and returns the values to penalise."""
    # Dropout would unpair the rows, and batch normalisation must not learn its statistics from them.
    with in_eval_mode(module.backbone):
        outputs = float_outputs_of(module, inputs.type(module.dtype).to(module.device))
    _keep_eval_mode_in_backward(module.backbone, outputs, batch_outputs)
    return module.points_of(outputs)


def _keep_eval_mode_in_backward(network: nn.Module, later: Tensor, earlier: Tensor) -> None:
    """Restores eval mode during backward through the pass that gave `later`. `earlier` came from training mode.

    Gradient checkpointing repeats a pass during backward, and must do so in the same mode. Autograd goes back through
    all of the later pass before it reaches the earlier one.
    """
    if later.requires_grad and earlier.requires_grad:
        modes = contextlib.ExitStack()
        later.register_hook(lambda _: modes.enter_context(in_eval_mode(network)))
        earlier.register_hook(lambda _: modes.close())
