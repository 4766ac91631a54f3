"""Holding `finite_starts` and `finite_noise` against `start` and `step`, on which an exact answer rests."""

import weakref
from collections import Counter

import torch
from torch import Tensor

from ..problem import Problem
from ..rows import repeated
from .draws import generator_for
from .rare_events import tail_sample
from .reachable import Decisions, reachable_decisions

#: `start` is drawn from this many times for each listed start, within the limits.
DRAWS_PER_START, FEWEST_START_DRAWS, MOST_START_DRAWS = 50, 100_000, 2_000_000
#: A sound game is refused no more often than this.
FALSE_ALARM = 1e-9
#: `step` is drawn from at this many decisions, in several samples whose differences give the sampling error.
DECISIONS, SAMPLES, DRAWS = 512, 8, 512
#: The decisions that look worst are then tried on far more draws.
SUSPECTS, CLOSE_DRAWS = 8, 1 << 14
#: A chance may be off by this share of itself, as from a threshold written to three digits, and by so many errors.
CHANCE_ROUNDING, STANDARD_ERRORS = 0.005, 8
WEIGHT_ROUNDING = 1e-5

_faults: dict[int, str | None] = {}


def listing_fault(problem: Problem) -> str | None:
    """What is wrong with the game's lists, and how to mend it. The answer is kept while the game lives."""
    if id(problem) not in _faults:
        with torch.no_grad():
            fault = (
                None
                if problem.hidden_chance or not problem.has_model
                else _starts_fault(problem) or _noise_fault(problem)
            )
        _faults[id(problem)] = fault
        weakref.finalize(problem, _faults.pop, id(problem), None)
    return _faults[id(problem)]


def _starts_fault(problem: Problem) -> str | None:
    if (listed := problem.finite_starts()) is None:
        return None
    size = problem.start(1, generator_for(0)).shape[1]
    if not isinstance(listed, Tensor) or listed.dim() != 2 or listed.shape[1] != size or not len(listed):
        shape = list(listed.shape) if isinstance(listed, Tensor) else type(listed).__name__
        return f"finite_starts() gives {shape}. Return a tensor [starts, {size}], like start()."
    count = min(MOST_START_DRAWS, max(FEWEST_START_DRAWS, DRAWS_PER_START * len(listed)))
    expected = {row: times * count / len(listed) for row, times in _tally(listed.float()).items()}
    drawn = _tally(problem.start(count, generator_for("listing")))
    if unlisted := [row for row in drawn if row not in expected]:
        return (
            f"start() draws the state {list(unlisted[0])}, which finite_starts() does not list. "
            "List every start, or delete finite_starts()."
        )
    if len(expected) == 1:
        return None
    from scipy.special import chdtrc

    surprise = {row: (drawn[row] - times) ** 2 / times for row, times in expected.items()}
    worst = max(surprise, key=surprise.__getitem__)
    never_drawn = not drawn[worst] and expected[worst] >= DRAWS_PER_START
    if never_drawn or chdtrc(len(expected) - 1, sum(surprise.values())) < FALSE_ALARM:
        return (
            f"finite_starts() gives the state {list(worst)} a chance of {expected[worst] / count:.3g}, and start() "
            f"gives it {drawn[worst] / count:.3g}. Listed starts are equally likely: repeat a row to weigh it more."
        )
    return None


def _tally(states: Tensor) -> Counter[tuple[float, ...]]:
    return Counter(map(tuple, states.tolist()))


def _noise_fault(problem: Problem) -> str | None:
    if "finite_noise" not in problem.own_methods:
        return None
    listed = problem.finite_noise()
    if not isinstance(listed, tuple | list) or len(listed) != 2 or not all(isinstance(each, Tensor) for each in listed):
        return f"finite_noise() gives a {type(listed).__name__}. Return two tensors: the noise rows, and their chances."
    noise, weights = listed
    if weights.dim() != 1 or noise.shape != (len(weights), problem.noise_size):
        return (
            f"finite_noise() gives shapes {list(noise.shape)} and {list(weights.shape)}. "
            f"Return [rows, {problem.noise_size}], by `noise_size`, and [rows]."
        )
    if not (weights >= 0).all() or not abs(float(weights.double().sum()) - 1) <= WEIGHT_ROUNDING:
        shown = [round(each, 6) for each in weights[:8].tolist()]
        return (
            f"finite_noise() has the weights {shown}{'...' if len(weights) > 8 else ''}, which sum to "
            f"{float(weights.double().sum()):.6g}. Chances are 0 or more and sum to 1: write 1 / 3 for 0.33."
        )
    if not problem.noise_size:
        return None
    decisions = reachable_decisions(problem, DECISIONS).sample(DECISIONS, generator_for("listing"))
    parts = [decisions.select(rows) for rows in torch.arange(len(decisions.state)).split(32)]
    excess = torch.cat([_Comparison(problem, part, DRAWS).suspicion for part in parts])
    suspects = excess.argsort(descending=True)[:SUSPECTS]
    faults = (_Comparison(problem, decisions.select(row[None]), CLOSE_DRAWS).fault() for row in suspects)
    return next((fault for fault in faults if fault), None)


def _results(problem: Problem, decisions: Decisions, noise: Tensor) -> Tensor:
    """The reward, the outcome and the next state for each decision and draw, `[decisions, draws, 2 + size]`."""
    state, round, first, second = (repeated(column, len(noise)) for column in decisions)
    after, reward, outcome = problem.step(state, round, first, second, noise.repeat(len(decisions.state), 1))
    outcome = torch.zeros_like(reward) if outcome is None else outcome.to(reward.dtype)
    after = after.where(outcome[:, None] == 0, 0)
    return torch.cat([reward[:, None], outcome[:, None], after], dim=1).nan_to_num(0).unflatten(0, (-1, len(noise)))


class _Comparison:
    """The chance of each listed transition at each decision: as listed, and as `step` gives it under normal noise.

    A last column stands for all transitions that are not listed. Rows that give the same transition count as one.
    """

    def __init__(self, problem: Problem, decisions: Decisions, draws: int) -> None:
        noise, weights = problem.finite_noise()
        self.decisions, self.results = decisions, _results(problem, decisions, noise.float())
        self.listed = self._chances(self.results, weights.double())
        sample = tail_sample(problem.noise_size, SAMPLES * draws, "listing")
        chances = torch.stack(
            [
                self._chances(_results(problem, decisions, part), shares / shares.sum())
                for part, shares in zip(sample.noise.split(draws), sample.weights.split(draws), strict=True)
            ]
        )
        self.drawn, self.error = chances.mean(dim=0), chances.std(dim=0) / SAMPLES**0.5

    def _chances(self, results: Tensor, weights: Tensor) -> Tensor:
        count = self.results.shape[1]
        which = torch.full(results.shape[:2], count)
        for row in reversed(range(count)):
            which[torch.isclose(results, self.results[:, row, None], rtol=1e-6, atol=0).all(dim=2)] = row
        return weights.new_zeros(len(results), count + 1).scatter_add_(1, which, weights.expand_as(which))

    @property
    def _excess(self) -> Tensor:
        """Each difference, in units of what is allowed."""
        rounding = CHANCE_ROUNDING * self.listed.minimum(1 - self.listed).clamp(min=0) + 2 * WEIGHT_ROUNDING
        return (self.drawn - self.listed).abs() / (rounding + STANDARD_ERRORS * self.error)

    @property
    def suspicion(self) -> Tensor:
        return self._excess.amax(dim=1)

    def fault(self) -> str | None:
        """At the first decision."""
        excess, row = self._excess[0].max(dim=0)
        if excess <= 1:
            return None
        state, _, first, second = (column[0].tolist() for column in self.decisions)
        where = f"At state {state} with actions {first} and {second}"
        fix = "step() gets standard normal noise. List each of its results with its chance, or delete finite_noise()."
        if self._excess[0, -1] > 1:
            return f"{where}, finite_noise() leaves out results that have a chance of {self.drawn[0, -1]:.3g}. {fix}"
        return (
            f"{where}, finite_noise() gives the result of its row {int(row)} a chance of {self.listed[0, row]:.3g}, "
            f"and step() gives it {self.drawn[0, row]:.3g}. {fix}"
        )
