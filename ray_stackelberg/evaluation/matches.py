"""Two players, a set of games, and how those ended."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..game import Continuous, Game, Role
from ..minmax.lagrangian import violation
from ..policies.players import Move, Player
from ..rollouts.draws import Draws, draw
from ..rollouts.play import Rows, discounts, play, sum_by_game

# Games played at once, which bounds the memory of a large evaluation.
GAMES_AT_ONCE = 4096
REPAIR_STEPS = 6
_KEPT = ("game", "state", "leader_action", "follower_action")


@dataclass(frozen=True)
class Match:
    """For each game: the follower's discounted return, the outcome (0 is a timeout), rounds and violation."""

    game: Game
    draws: Draws
    returns: Tensor
    outcomes: Tensor
    lengths: Tensor
    violations: Tensor
    rows: Rows

    def rates(self) -> dict[str, float]:
        counts = self.outcomes.bincount(minlength=len(self.game.outcomes) + 1).double()
        return named_rates(self.game, counts / counts.sum())

    def summary(self) -> dict[str, Any]:
        worth = outcome_worth(self.game)[self.outcomes]
        won = worth > 0
        return {
            "games": len(self.returns),
            **self.rates(),
            "return": float(self.returns.mean()),
            "violation": float(self.violations.sum() / self.lengths.sum()),
            "rounds": float(self.lengths.mean()),
            "rounds_in_win": float(self.lengths[won].mean()) if won.any() else None,
            "rounds_in_loss": float(self.lengths[~won].mean()) if not won.all() else None,
        }

    def states(self, index: int) -> Tensor:
        """Every state of one game, the last included, `[rounds + 1, size]`."""
        rows = {name: column[self.rows["game"] == index] for name, column in self.rows.items()}
        noise = self.draws.transition[len(rows["state"]) - 1, index][None]
        last = self.game.step(rows["state"][-1:], rows["leader_action"][-1:], rows["follower_action"][-1:], noise)
        return torch.cat([rows["state"], last[0]])


def outcome_names(game: Game) -> list[str]:
    """By outcome code."""
    return ["timeout", *game.outcomes]


def outcome_worth(game: Game) -> Tensor:
    """To the follower, by outcome code."""
    return torch.tensor([0.0, *game.outcomes.values()])


def named_rates(game: Game, rates: Tensor) -> dict[str, float]:
    timeout, *others = zip(outcome_names(game), rates.tolist(), strict=True)
    return {f"{name}_rate": rate for name, rate in [*others, timeout]}


def evaluation_draws(game: Game, games: int, seed: int) -> Draws:
    """Games that no training run has seen, the same for every pair of players."""
    return draw(game, games, ("evaluation", seed))


@torch.no_grad()
def play_match(game: Game, leader: Player, follower: Player, draws: Draws) -> Match:
    parts, kept = [], []
    for offset in range(0, len(draws), GAMES_AT_ONCE):
        share = draws.select(slice(offset, offset + GAMES_AT_ONCE))
        rows = play(game, leader, follower, share)
        broken = torch.zeros_like(rows["reward"])
        if isinstance(game.follower_actions, Continuous):
            broken = violation(game.constraint(rows["state"], rows["leader_action"], rows["follower_action"]))
        per_row = [discounts(rows, game.discount) * rows["reward"], rows["outcome"], rows["live"], broken]
        parts.append([sum_by_game(rows, values, len(share)) for values in per_row])
        rows["game"] = rows["game"] + offset
        kept.append([rows[name] for name in _KEPT])
    returns, outcomes, lengths, violations = map(torch.cat, zip(*parts, strict=True))
    rows = dict(zip(_KEPT, map(torch.cat, zip(*kept, strict=True)), strict=True))
    return Match(game, draws, returns, outcomes, lengths, violations, rows)


def meet(game: Game, player: Player, opponent: Player, draws: Draws) -> Match:
    """`play_match`, with the two players in either order."""
    pair: dict[Role, Player] = {player.role: player, opponent.role: opponent}
    return play_match(game, pair["leader"], pair["follower"], draws)


def repair(game: Game, state: Tensor, leader_action: Tensor, action: Tensor) -> Tensor:
    """Move infeasible continuous actions onto the constraint by Newton steps; gradients pass through.

    `b <- b - g ∇_b g / ‖∇_b g‖²` for the most violated constraint, which is exact where it is linear in b.
    """
    space = game.follower_actions
    assert isinstance(space, Continuous)
    for _ in range(REPAIR_STEPS):
        slack = game.constraint(state, leader_action, action)
        if not (slack < -1e-6).any():
            break
        with torch.inference_mode(False), torch.enable_grad():
            fixed = state.detach().clone(), leader_action.detach().clone()
            probe = action.detach().clone().requires_grad_()
            worst = game.constraint(*fixed, probe).amin(dim=1).sum()
            if not worst.requires_grad:
                break
            (normal,) = torch.autograd.grad(worst, probe, materialize_grads=True)
        step = normal / normal.square().sum(dim=1, keepdim=True).clamp(min=1e-8)
        action = space.project(action - slack.amin(dim=1, keepdim=True).clamp(max=0) * step)
    return action


class _Repaired(Player):
    def __init__(self, player: Player) -> None:
        super().__init__(player.game, player.role)
        self.player, self.stochastic = player, player.stochastic

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None) -> Move:
        assert leader_action is not None
        return Move(repair(self.game, state, leader_action, self.player.move(state, leader_action, noise).action))


def kept_feasible(player: Player) -> Player:
    """The player, unable to profit from breaking a continuous constraint."""
    needs_repair = player.role == "follower" and isinstance(player.space, Continuous)
    return _Repaired(player) if needs_repair and not isinstance(player, _Repaired) else player
