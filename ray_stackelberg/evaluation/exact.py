"""Finite games, solved by dynamic programming on `min_a max_{b feasible}`."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..backup.induction import backward_induction
from ..errors import InputError
from ..game import Game, Role, other
from ..policies.players import Move, Player
from ..policies.tables import drawn
from ..problem import DiscountedReturn, Problem
from ..rollouts.draws import Draws
from ..rows import Round, repeated
from .finite import FiniteGame, surely
from .matches import Match, meet, outcome_worth

#: `solve` lists states for so many rounds past the horizon too, so that each has a value for a whole game.
SPARE_ROUNDS = 200
#: Replies whose outcomes differ in worth by less than this share are equally good.
TIE = 1e-9
#: The chance of an outcome is the plain sum of its chances in each round.
UNDISCOUNTED = DiscountedReturn(1.0)


class _TablePlayer(Player):
    """Plays by `chances[round, state, action]`, or for a follower that sees the move `[round, state, a, action]`."""

    def __init__(self, finite: FiniteGame, role: Role, chances: Tensor) -> None:
        super().__init__(finite.problem, role)
        self.finite, self.chances = finite, chances
        self.stochastic = chances.is_floating_point()

    def probabilities(self, state: Tensor, leader_action: Tensor | None = None, round: Round = 0) -> Tensor:
        chances = self.chances[
            torch.as_tensor(round).clamp(max=len(self.chances) - 1), self.finite.numbers(state, round)
        ]
        if chances.dim() == 3 and leader_action is not None:
            chances = chances[torch.arange(len(state)), self.problem.leader_actions.index(leader_action)]
        return chances.float()

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        chances = self.probabilities(state, leader_action, round)
        return Move(self.space.at(drawn(chances, noise if self.stochastic else None)))


@dataclass(frozen=True)
class Solution:
    """The value from the start states, the value of each state, and players that attain them.

    `values` are for a whole game from that state. Where play never stops reaching new states, they are for the rest
    of the game from the first round in which the state can occur.
    """

    value: float
    states: Tensor
    values: Tensor
    leader: Player
    follower: Player


def solve(game: Game) -> Solution:
    """Backward induction, `V_t = min_a max_{b feasible} E[r + γV_{t+1}(s')]`. The players take the round.

    Where both move at once, each state's matrix game is solved, and the players draw from its mixed strategies.
    """
    problem = Problem(game)
    if problem.has_margin:
        raise InputError("This takes no game with a safety_margin(). Use `ray-stackelberg solve GAME --out DIR`.")
    try:
        return solved(FiniteGame(problem, SPARE_ROUNDS))
    except LookupError:  # It has a table with a row for each round.
        return solved(FiniteGame(problem))


def solved(finite: FiniteGame) -> Solution:
    problem = finite.problem
    by_rounds_left = list(finite.induction())
    values = [finite.after_end, *(values for values, _ in by_rounds_left)]
    leader, follower = zip(*(strategies for _, strategies in by_rounds_left), strict=True)
    kept = torch.arange(len(finite.states))[finite.first_round < (math.inf if finite.closed else problem.horizon)]
    left = len(by_rounds_left) - finite.first_round[kept] * (not finite.closed)
    return Solution(
        float(values[-1][finite.starts].mean()),
        finite.states[kept],
        torch.stack(values)[left, kept],
        _TablePlayer(finite, "leader", torch.stack(leader[::-1])),
        _TablePlayer(finite, "follower", torch.stack(follower[::-1])),
    )


def exact_value(finite: FiniteGame) -> Tensor:
    """The game's value from each start."""
    ((values, _),) = deque(finite.induction(), maxlen=1)
    return values[finite.starts]


def _chances_of(finite: FiniteGame, player: Player, round: int) -> Tensor:
    """`[state, a, 1]` for a leader and `[state, a, b]` for a follower; 0 at states that cannot occur yet."""
    occurs = finite.first_round == round if finite.is_timed else finite.first_round <= round
    occurs |= finite.problem.is_endless
    (firsts, seconds), states = finite.counts, finite.states[occurs]
    if not len(states):
        return torch.zeros(len(occurs), firsts, 1 if player.role == "leader" else seconds, dtype=torch.float64)
    if player.role == "leader":
        found = player.probabilities(states, None, round)[:, :, None]
    else:
        moves = finite.problem.leader_actions.at(torch.arange(firsts).repeat(len(states)))
        found = player.probabilities(repeated(states, firsts), moves, round).view(-1, firsts, seconds)
    found = found.double() / found.double().sum(dim=1 if player.role == "leader" else 2, keepdim=True)
    return found.new_zeros(len(occurs), *found.shape[1:]).index_put_((occurs,), found)


class _ReplyValues(NamedTuple):
    """From each state in one round: the best reply's return, and for each outcome the chance that it comes."""

    returns: Tensor
    rates: list[Tensor]


@torch.no_grad()
def exact_reply(
    finite: FiniteGame, opponent: Player, draws: Draws, by_outcome: bool = True
) -> tuple[Tensor, Tensor | None, Match]:
    """The best reply's return from each start; the rate of each outcome over all starts, under the reply that is best
    by outcome and then by return; and that reply played on `draws`. The opponent may be mixed.

    Without `by_outcome`, or with no last round, the reply is the best by return. With no last round there are no rates.
    """
    problem, role = finite.problem, other(opponent.role)
    sign, worth = 1 if role == "follower" else -1, outcome_worth(problem).double() * by_outcome

    def own(q: Tensor, theirs: Tensor) -> Tensor:
        """What each of the replier's actions is worth, `[state, 1 or a, action]`."""
        if role == "leader":
            return (q * theirs).sum(dim=2)[:, None]
        return (q * theirs).sum(dim=1, keepdim=True) if problem.simultaneous else q

    def chosen(values: Tensor, choice: Tensor, theirs: Tensor) -> Tensor:
        values = values.gather(2, choice[:, :, None]).squeeze(2)
        return (values * theirs[:, :, 0]).sum(dim=1) if values.shape[1] > 1 else values[:, 0]

    options = finite.legal[:, None] if role == "leader" else finite.allowed[:, : 1 if problem.simultaneous else None]
    if problem.is_endless:
        theirs = _chances_of(finite, opponent, 0)

        def choice_at(values: Tensor) -> tuple[Tensor, Tensor]:
            returns = own(finite.q(problem.objective, finite.reward, values), theirs)
            return returns, (sign * returns).where(options, -math.inf).argmax(dim=2)

        def reply(values: Tensor) -> tuple[Tensor, Tensor]:
            returns, choice = choice_at(values)
            ours = surely(choice, options.shape[2])
            return chosen(returns, choice, theirs), theirs * (ours.mT if role == "leader" else ours)

        settled = finite.stationary(reply)
        player = _TablePlayer(finite, role, surely(choice_at(settled)[1].squeeze(1), options.shape[2])[None])
        return settled[finite.starts], None, meet(problem, player, opponent, draws)

    endings = [(finite.outcome == code).double() * (code > 0) for code in range(len(worth))]

    def backup(round: int, later: _ReplyValues) -> tuple[_ReplyValues, Tensor]:
        theirs = _chances_of(finite, opponent, round)
        returns = own(finite.q(problem.objective, finite.reward, later.returns), theirs)
        gains = (sign * returns).where(options, -math.inf)

        rates = [own(finite.q(UNDISCOUNTED, *pair), theirs) for pair in zip(endings, later.rates, strict=True)]
        merit = (sign * torch.stack(rates, dim=3) @ worth).where(options, -math.inf)
        is_best = merit >= merit.amax(dim=2, keepdim=True) - TIE * worth.abs().max()
        choice = gains.where(is_best, -math.inf).argmax(dim=2)

        values = _ReplyValues(
            chosen(returns, gains.argmax(dim=2), theirs), [chosen(each, choice, theirs) for each in rates]
        )
        return values, surely(choice.squeeze(1), options.shape[2])

    # A game that is still going after the last round has timed out, which is the outcome 0.
    timed_out = [torch.full_like(finite.after_end, code == 0) for code in range(len(worth))]
    plan = []
    for values, choices in backward_induction(problem.horizon, _ReplyValues(finite.after_end, timed_out), backup):
        first = values
        plan.append(choices)
    match = meet(problem, _TablePlayer(finite, role, torch.stack(plan[::-1])), opponent, draws)
    return first.returns[finite.starts], torch.stack(first.rates, dim=1)[finite.starts].mean(dim=0), match
