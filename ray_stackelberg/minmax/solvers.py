"""Nested SGDA, SGD with a saddle-point oracle, and simultaneous GDA, on `L = f + <λ, g>`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from ..errors import DivergedError, InputError, nearest
from .lagrangian import augmented_term
from .problem import Problem, Solution, seeded
from .steps import fold_into_average, step_size

Rule = Literal["constant", "sqrt", "strongly_convex"]
Oracle = Callable[[Tensor], tuple[Any, Any]]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments of every solver; docs/static.md explains them."""

    seed: int = 0
    iterations: int = 1500
    leader_lr: float | None = None
    follower_lr: float | None = None
    multiplier_lr: float | None = None
    step_rule: Rule = "sqrt"
    strong_convexity: float | None = None
    multiplier_max: float = 100.0
    penalty: float = 1.0
    average_from: float = 0.5
    callback: Callable[[int, Tensor], None] | None = None

    def __post_init__(self) -> None:
        if self.step_rule not in get_args(Rule):
            raise InputError(
                f"step_rule = {self.step_rule!r} is not a choice. {nearest(self.step_rule, get_args(Rule))}"
            )
        if self.step_rule == "strongly_convex" and self.strong_convexity is None:
            raise InputError("step_rule = 'strongly_convex' needs the modulus μ. Give strong_convexity=μ.")
        for name in (
            "iterations",
            "leader_lr",
            "follower_lr",
            "multiplier_lr",
            "strong_convexity",
            "multiplier_max",
        ):
            if (value := getattr(self, name)) is not None and not value > 0:
                raise InputError(f"{name} = {value!r} is out of range. Use more than 0.")
        if not self.penalty >= 0:
            raise InputError(f"penalty = {self.penalty!r} is out of range. Use 0 or more.")
        if not 0 <= self.average_from < 1:
            raise InputError(f"average_from = {self.average_from!r} is out of range. Use a fraction in [0, 1).")


class _Descent:
    """The iterates x, y, λ, their steps and their averages."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        dtype = torch.get_default_dtype()
        self.x, self.y = (each.center.to(dtype).clone() for each in (problem.leader_set, problem.follower_set))
        self.multipliers = torch.zeros_like(problem.sample(self.x, self.y)[1].detach())
        self.averages = [point.double().clone() for point in (self.x, self.y, self.multipliers)]
        self.weight, self.evaluations = 0.0, 0
        with seeded(options.seed - 1), torch.no_grad():
            first, *others = (problem.sample(self.x, self.y)[1] for _ in range(4))
        self.noisy = torch.stack(others).ne(first).any(dim=0)
        #: The last sample of g, and its mean over the recent ones.
        self.last_slack = self.mean_slack = torch.zeros_like(first)
        self.rates = self._initial_rates()

    def gradients(self, penalty: float) -> tuple[Tensor, Tensor, Tensor]:
        """`∇_x L`, `∇_y L` and `∇_λ L = g` on one fresh sample."""
        self.evaluations += 1
        x, y = self.x.detach().requires_grad_(), self.y.detach().requires_grad_()
        with torch.enable_grad():
            value, slack = self.problem.sample(x, y)
            term = augmented_term(slack, self.multipliers, penalty) if penalty else (self.multipliers * slack).sum()
            if penalty and self.noisy.any():
                term = (self._pressure(penalty) * slack).sum()
            lagrangian = value + term
        if not lagrangian.requires_grad:
            raise InputError("No gradient reaches x or y. Write the objective in torch, without .item() or numpy.")
        by_x, by_y = torch.autograd.grad(lagrangian, (x, y), materialize_grads=True)
        return by_x, by_y, slack.detach()

    def _pressure(self, penalty: float) -> Tensor:
        """The weight of ∇g where g is noisy. The penalty's own, `max(0, λ - ρg)`, has the wrong mean there, and is
        correlated with ∇g. So the mean of g says whether a constraint binds, and the sample before says how hard.
        """
        binds = self.multipliers > penalty * self.mean_slack
        return self.multipliers - penalty * self.last_slack * binds

    def _initial_rates(self) -> tuple[float, float, float]:
        """Defaults are 1 / (2 · curvature), read from how the gradient changes across each set."""
        options, rates = self.options, []
        for index, (name, region) in enumerate([("x", self.problem.leader_set), ("y", self.problem.follower_set)]):
            start, curvature = getattr(self, name), 1 / region.scale
            for probe in range(4):
                moved = region.project(start + 0.2 * region.scale * torch.randn_like(start))
                pair = []
                for point in (moved, start):
                    setattr(self, name, point)
                    with seeded(options.seed + probe):  # The same noise at both points.
                        pair.append(self.gradients(options.penalty)[index])
                change = float((pair[0] - pair[1]).norm() / (moved - start).norm())
                curvature = max(curvature, change if math.isfinite(change) else 0.0)
            rates.append(0.5 / curvature)
        return (
            options.leader_lr or rates[0] / 2,
            options.follower_lr or rates[1],
            options.multiplier_lr or 0.3,
        )

    def leader_rate(self, iteration: int) -> float:
        if self.options.step_rule == "strongly_convex":
            assert self.options.strong_convexity is not None
            return step_size(2 / self.options.strong_convexity, "inverse", iteration)
        return self._decayed(self.rates[0], iteration)

    def _decayed(self, initial: float, iteration: int) -> float:
        return step_size(initial, "constant" if self.options.step_rule == "constant" else "sqrt", iteration)

    def step_follower(self, by_y: Tensor, slack: Tensor, iteration: int) -> None:
        self.y = self.problem.follower_set.project(self.y + self._decayed(self.rates[1], iteration) * by_y)
        moved = self.multipliers - self._decayed(self.rates[2], iteration) * slack
        self.multipliers = moved.clamp(0, self.options.multiplier_max)
        self.last_slack, self.mean_slack = slack, self.mean_slack.lerp(slack, 0.3 / (1 + iteration) ** 0.7)

    def step_leader(self, by_x: Tensor, iteration: int) -> None:
        rate, options = self.leader_rate(iteration), self.options
        if not (by_x.isfinite().all() and self.y.isfinite().all()):
            raise DivergedError(f"A gradient is not finite at iteration {iteration}. Bound the sets away from poles.")
        earlier = self.weight if iteration > options.average_from * options.iterations else 0.0
        for average, point in zip(self.averages, (self.x, self.y, self.multipliers), strict=True):
            self.weight = fold_into_average(average, earlier, point.double(), rate)
        self.x = self.problem.leader_set.project(self.x - rate * by_x)
        if options.callback is not None:
            options.callback(self.evaluations, self.averages[0].clone())

    def solution(self) -> Solution:
        x, y, multipliers = (average.to(self.x.dtype) for average in self.averages)
        with torch.no_grad():
            value = float(self.problem.mean(x, y)[0])
        return Solution(x, y, multipliers, value, self.x, self.y, self.multipliers, self.evaluations)


def _options(given: dict[str, Any]) -> Options:
    for name in given.keys() - Options.__dataclass_fields__.keys():
        raise InputError(f"'{name}' is not an option. {nearest(name, Options.__dataclass_fields__)}")
    return Options(**given)


def nested_sgda(problem: Problem, *, inner_iterations: int = 5, **options: Any) -> Solution:
    """Several steps `y <- y + η∇_y L`, `λ <- λ - η∇_λ L`, then one `x <- x - η∇_x L`, each on a fresh sample.

    The follower's steps add the penalty of the augmented Lagrangian, which stops y and λ from circling.
    """
    if inner_iterations < 1:
        raise InputError(f"inner_iterations = {inner_iterations!r} is out of range. Use 1 or more.")
    chosen = _options(options)
    with seeded(chosen.seed):
        descent = _Descent(problem, chosen)
        for iteration in range(chosen.iterations):
            for _ in range(inner_iterations):
                _, by_y, slack = descent.gradients(chosen.penalty)
                descent.step_follower(by_y, slack, iteration)
            descent.step_leader(descent.gradients(0.0)[0], iteration)
        return descent.solution()


def oracle_sgd(problem: Problem, oracle: Oracle, **options: Any) -> Solution:
    """`x <- x - η∇_x L`, where `oracle(x)` gives the follower's (approximate) saddle point `(y, λ)`."""
    chosen = _options(options)
    with seeded(chosen.seed):
        descent = _Descent(problem, chosen)
        for iteration in range(chosen.iterations):
            answer = [torch.as_tensor(part, dtype=descent.x.dtype).detach() for part in oracle(descent.x.clone())]
            wanted = [descent.y, descent.multipliers]
            if [part.numel() for part in answer] != [part.numel() for part in wanted]:
                shapes = " and ".join(str(list(part.shape)) for part in wanted)
                raise InputError(f"The oracle returned {answer}. Return (y, λ), of shapes {shapes}.")
            descent.y, descent.multipliers = answer[0].reshape_as(wanted[0]), answer[1].reshape_as(wanted[1])
            descent.step_leader(descent.gradients(0.0)[0], iteration)
        return descent.solution()


def simultaneous_gda(problem: Problem, **options: Any) -> Solution:
    """The baseline: x, y and λ all step on one sample. Its fixed points need not be equilibria."""
    chosen = _options(options)
    with seeded(chosen.seed):
        descent = _Descent(problem, chosen)
        for iteration in range(chosen.iterations):
            by_x, by_y, slack = descent.gradients(chosen.penalty)
            descent.step_follower(by_y, slack, iteration)
            descent.step_leader(by_x, iteration)
        return descent.solution()
