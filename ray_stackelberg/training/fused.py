"""Many whole steps in one compiled loop, where one process both samples and learns.

The loop is a trace of the estimator's `sample` and the updater's `descents`, so it has no maths of its own. The host
only draws the random numbers, sets the step sizes, and refreshes SOAP's bases between calls.
"""

import logging
import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from ..engine import compiled_steps, repeatably
from ..errors import DivergedError
from ..estimators.base import GradientStep
from ..estimators.block_draws import BLOCK
from ..game import Role
from .diagnostics import StepDiagnostics, is_diagnosed
from .sampler import Sampler
from .schedule import outer_iteration
from .tally import COUNT, Tally
from .updater import NORM, Updater, refuse_diverged

#: A call takes up to so many steps of each kind, and fewer where their draws would have more numbers than the second.
MOST_STEPS, MOST_NUMBERS = 3 * BLOCK, 1 << 22
#: Room for the totals and the gradients' norms of a step.
MOST_SUMS = 32

#: Steps of one kind share their code. Only an extragradient step reads its `inner`.
Kind = tuple[int, tuple[Role, ...]]

log = logging.getLogger(__name__)


class FusedSteps:
    def __init__(self, sampler: Sampler, updater: Updater) -> None:
        self.sampler, self.updater, self.settings = sampler, updater, updater.settings
        self.estimator, self.device = sampler.estimator, sampler.pair.device
        self.loop: Any = None
        #: Whether the settings allow a loop, and none has failed to compile.
        self.is_possible = (
            self.estimator.can_fuse
            and ":" not in self.settings.gradient
            and all(each.is_traceable for each in (*updater.optimizers.values(), *sampler.pair.frozen.values()))
        )

    def run(self, tally: Tally, first: int, most: int, spent: float, moves: float) -> int:
        """Takes up to `most` outer iterations from the `first`, and gives their number. That is 0 if it cannot.

        `spent` and `moves` are those of `outer_iteration`.
        """
        steps = outer_iteration(self.settings, first, spent, moves)
        if not self._is_ready(steps):
            return 0
        iterations = [steps]
        # Where the run's length is in moves, each iteration's step sizes depend on the last one's moves.
        while len(iterations) < (1 if self.settings.moves else min(most, self.most_iterations)):
            if is_diagnosed(iteration := first + len(iterations) - 1):
                break
            iterations.append(outer_iteration(self.settings, iteration + 1, spent, moves))
        results = self._take(self._load(iterations))
        self._add_sums(tally, iterations[-1][0].iteration)
        if is_diagnosed(iterations[-1][0].iteration):
            for kind, step in {self._kind(each): each for each in iterations[-1]}.items():
                tally.add_figures(self._diagnostics(step, *results[kind](kind)))
        return len(iterations)

    def _kind(self, step: GradientStep) -> Kind:
        return step.inner if self.settings.schedule == "extragradient" else 0, step.players

    def _is_ready(self, steps: list[GradientStep]) -> bool:
        if not (self.is_possible and steps):
            return False
        self.sampler.prepare(steps[0])
        if not self.sampler.estimator.compiles(steps[0]) or not self.sampler.problem.is_traceable():
            return False
        if self.loop is None or self.estimator is not self.sampler.estimator:
            self.estimator = self.sampler.estimator
            try:
                self._compile(steps)
            except Exception:  # The same steps are now taken one by one, which raises or names the cause.
                log.debug("The steps cannot be fused.", exc_info=True)
                self.is_possible = False
        return self.is_possible and self.sampler.problem.is_traceable()

    def _compile(self, steps: list[GradientStep]) -> None:
        drawn = {self._kind(step): self.estimator.stacked_draws([step]) for step in steps}
        repeats = max([*map(self._kind, steps)].count(kind) for kind in drawn)
        numbers = max(sum(each.numel() for each in tree_leaves(tree)) for tree in drawn.values())
        rows = max(repeats, min(MOST_STEPS, MOST_NUMBERS // numbers))
        self.most_iterations = rows // repeats
        #: The columns of a step's numbers, after its age.
        self.rate_names = [*self.updater.decays, "leader_average", "follower_average"]
        numbers_of_step = torch.zeros(1, 1 + len(self.rate_names), dtype=torch.float64)
        #: For each kind, a row of draws and of numbers for each step of a call.
        self.inputs = tree_map(
            lambda each: each.to(self.device).repeat(rows, *[1] * (each.dim() - 1)),
            {kind: (each, numbers_of_step) for kind, each in drawn.items()},
        )
        self.sums = {kind: torch.zeros(MOST_SUMS, dtype=torch.float64, device=self.device) for kind in drawn}
        #: For each kind, the names of its `sums`, and the networks that it steps.
        self.sum_names: dict[Hashable, list[str]] = {}
        self.stepped: dict[Hashable, list[str]] = {}
        with torch.no_grad(), repeatably():
            state = [*self.updater.tensors(), *self.sums.values()]
            self.loop = compiled_steps(self._step, self.inputs, state, len(drawn) * rows)

    def _step(self, kind: Kind, inputs: tuple[Any, Tensor]) -> tuple[tuple, dict[str, Tensor]]:
        """Gives what its diagnostics need: the batch, and the weights before it."""
        drawn, (age, *rates) = inputs[0], inputs[1].unbind()
        step = GradientStep(-1, *kind, age, drawn)
        before = {name: self.updater.vectors[name].weights.data.clone() for name in self.updater.optimizers}
        batch, totals = self.estimator.sample(step, (0, 1))
        by_name = {name: each.float() for name, each in zip(self.rate_names, rates, strict=True)}
        (norms,) = self.updater.descents(step, batch, by_name)
        values: dict[str, Any] = {**totals, **{name + NORM: each for name, each in norms.items()}}
        values |= {name + NORM + COUNT: 1 for name in norms}
        self.sum_names[kind], self.stepped[kind] = list(values), list(norms)
        self.sums[kind][: len(values)] += torch.stack([age.new_zeros(()) + each for each in values.values()])
        return batch, {name: before[name] for name in norms}

    def _load(self, iterations: Sequence[list[GradientStep]]) -> list[tuple[Kind, int]]:
        """Fills `inputs`, and gives each step's kind and row. The steps of one `inner` take neighbouring rows."""
        count, filled = len(iterations), dict.fromkeys(self.inputs, 0)
        places = []
        for steps in zip(*iterations, strict=True):
            kind = self._kind(steps[0])
            rows = slice(filled[kind], filled[kind] + count)
            pairs = tree_leaves(self.inputs[kind][0]), tree_leaves(self.estimator.stacked_draws(steps))
            for buffer, drawn in zip(*pairs, strict=True):
                buffer[rows] = drawn
            places.append((kind, rows.start))
            filled[kind] = rows.stop
        order = [(kind, first + at) for at in range(count) for kind, first in places]
        numbers: dict[Kind, list[Any]] = {kind: [None] * rows for kind, rows in filled.items()}
        for (kind, row), step in zip(order, (step for steps in iterations for step in steps), strict=True):
            rates = self.updater.rates(step)
            numbers[kind][row] = [step.age, *(rates.get(name, 0.0) for name in self.rate_names)]
        for kind, table in numbers.items():
            self.inputs[kind][1][: len(table)] = torch.tensor(table, dtype=torch.float64)
        return order

    def _take(self, order: list[tuple[Kind, int]]) -> dict[Kind, Any]:
        """A call ends wherever an optimiser is due a refresh. Gives the results of each kind's last call."""
        results: dict[Kind, Any] = {}
        first = 0
        for last, (kind, _) in enumerate(order, 1):
            due = self.updater.count_steps(self.stepped[kind])
            if due or last == len(order):
                results |= dict.fromkeys((kind for kind, _ in order[first:last]), self.loop(order[first:last]))
                first = last
            for optimizer in due:
                optimizer.refresh()
        return results

    def _add_sums(self, tally: Tally, iteration: int) -> None:
        for kind, sums in self.sums.items():
            values = dict(zip(self.sum_names[kind], sums.tolist() if sums.is_cpu else sums.clone(), strict=False))
            if sums.is_cpu:
                refuse_diverged(values, when := f"by outer iteration {iteration}")
                if self.estimator.differentiates and not math.isfinite(values["return"]):
                    raise DivergedError(f"The return is not finite {when}. Try smaller step sizes.")
            tally.add(values)
            sums.zero_()

    @torch.no_grad()
    def _diagnostics(self, step: GradientStep, batch: tuple, before: dict[str, Tensor]) -> dict[str, float]:
        with self._weights_of(before):
            diagnostics = StepDiagnostics(self.updater.estimator, step, batch)
        return diagnostics.figures()

    @contextmanager
    def _weights_of(self, others: dict[str, Tensor]) -> Iterator[None]:
        weights = {name: self.updater.vectors[name].weights.data for name in others}
        present = {name: each.clone() for name, each in weights.items()}
        for name, each in weights.items():
            each.copy_(others[name])
        yield
        for name, each in weights.items():
            each.copy_(present[name])
