"""Whether float32 loses a player's moves against a large offset, in a state, an action or a reward."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map

from ..game import ROLES, Role
from ..policies.players import RandomPlayer, kept_feasible
from ..problem import Problem
from ..rollouts.chance import seeded
from ..rollouts.draws import Draws, draw
from ..rollouts.measuring import measured_spaces

#: The random play in which moves are followed.
GAMES, ROUNDS = 64, 12
#: Rounding may change what a player's moves do by this share.
ALLOWED = 0.01
#: A number has an offset if it is so many times its usual change.
OFFSET = 1000
#: Two neighbouring float32 differ by up to this share of their size.
SPACING = 2.0**-23
_FIX = "Measure it from its usual value, so that it is near 0."


class _InFloat64(TorchDispatchMode):
    """Runs every operation in float64, whatever the types of the game's own constants."""

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def widened(value: Any) -> Any:
            if isinstance(value, Tensor):
                return value.double() if value.dtype == torch.float32 else value
            return torch.float64 if value is torch.float32 else value

        return tree_map(widened, operation(*tree_map(widened, args), **tree_map(widened, kwargs or {})))


@torch.no_grad()
def rounding_fault(problem: Problem) -> str | None:
    for role in ROLES:
        centre, scale = problem.actions(role).units
        if (is_lost := (scale > 0) & (SPACING * centre.abs() > ALLOWED * scale)).any():
            return f"{role}_actions has a range too narrow for float32 around {float(centre[is_lost][0]):g}. {_FIX}"

    games = _RandomGames(problem)
    states, payoffs = games.played
    size, change = states.abs().flatten(0, 1).nanmedian(dim=0).values, _usual(states.diff(dim=0).flatten(0, 1))
    if (has_offset := size > OFFSET * change).any() and (loser := games.loser_of_moves(has_offset, size)):
        entry = int((size * has_offset).argmax())
        name = problem.state_names[entry] if problem.state_names else f"Entry {entry} of the state"
        return (
            f"{name} is about {float(size[entry]):g}, where float32 counts in steps of {_spacing(size[entry]):g} and "
            f"so loses the {loser}'s moves. {_FIX}"
        )

    rewards = payoffs[:, :, 0].flatten()
    if (
        _spacing(usual := rewards.abs().nanmedian()) > float(_usual(rewards - rewards.nanmedian()))
        and games.hides_rewards()
    ):
        return (
            f"A reward is about {float(usual):g}, where float32 counts in steps of {_spacing(usual):g} and so loses "
            "both players' moves. Subtract its constant part."
        )
    return None


def _spacing(size: Tensor) -> float:
    return float(size.float().nextafter(torch.tensor(torch.inf)) - size.float())


def _usual(changes: Tensor) -> Tensor:
    """Along the first axis, the median size of those that are not 0; or 0 if all are."""
    return changes.abs().where(changes != 0, torch.nan).nanmedian(dim=0).values.nan_to_num(0)


class _RandomGames:
    """Random moves from the starts, which can be replayed in float64. Play stops when any game ends."""

    def __init__(self, problem: Problem) -> None:
        self.problem, spaces = problem, measured_spaces(problem)
        leader, follower = (kept_feasible(RandomPlayer(problem, role, spaces[role])) for role in ROLES)
        self.draws: Draws = draw(problem, GAMES, ("rounding",)).rounds(slice(ROUNDS))
        self.moves: list[dict[Role, Tensor]] = []
        state = self.draws.start
        for round, noise in enumerate(self.draws.transition):
            first = leader.move(state, None, self.draws.leader[round], round).action
            second = follower.move(state, first, self.draws.follower[round], round).action
            self.moves.append({"leader": first, "follower": second})
            state, _, outcome = problem.step(state, round, first, second, noise)
            if outcome is not None and outcome.any():
                break
        self.played = self._replay()

    def _replay(self, swapped: Role | None = None, rounded: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The states `[rounds + 1, games, size]`, and each round's reward and any margin, `[rounds, games, 1 or 2]`.

        A `swapped` player makes another game's moves. With `rounded` `[size]`, only those entries are kept in float32.
        """
        problem, states, payoffs = self.problem, [self.draws.start], []
        for round, (moves, noise) in enumerate(zip(self.moves, self.draws.transition, strict=False)):
            actions = [moves[role].roll(int(role == swapped), dims=0) for role in ROLES]
            with seeded(problem.game, "rounding", round), _InFloat64() if rounded is not None else torch.no_grad():
                given = [each.clone() for each in (states[-1], *actions, noise)]
                state, reward, _ = problem.step(given[0], round, *given[1:])
                margins = [problem.margin(state, round + 1)] if problem.has_margin else []
            states.append(state if rounded is None else state.float().double().where(rounded, state))
            payoffs.append(torch.stack([reward, *margins], dim=1))
        return torch.stack([each.double() for each in states]), torch.stack(payoffs).double()

    def _exactly(self, swapped: Role | None, rounded: Tensor) -> tuple[Tensor, Tensor] | None:
        """`_replay` in float64; None for a game that cannot be run so."""
        try:
            return self._replay(swapped, rounded)
        except Exception:
            return None

    def loser_of_moves(self, has_offset: Tensor, size: Tensor) -> Role | None:
        """A player whose effect on the payoffs changes when these entries of the state are rounded."""
        nothing = torch.zeros_like(has_offset)
        exact, rounded = self._exactly(None, nothing), self._exactly(None, has_offset)
        # A game in numpy may round by itself.
        is_comparable = exact and not torch.equal(exact[0][..., has_offset], exact[0][..., has_offset].float().double())
        for role in ROLES[::-1]:
            if is_comparable and exact and rounded and (swapped := self._exactly(role, nothing)):
                error = (rounded[1] - exact[1]).abs().flatten(0, 1).nanmedian(dim=0).values
                effect = _usual((swapped[1] - exact[1]).flatten(0, 1))
                is_lost = (effect > 0) & (error > ALLOWED * effect)
            else:  # Its moves must then be many steps of float32 long, or whole numbers.
                moved = _usual((self._replay(role)[0] - self.played[0])[1])
                is_count = (self.played[0] % 1 == 0).flatten(0, 1).all(dim=0) & (SPACING * size < 1)
                is_lost = has_offset & ~is_count & (moved > 0) & (SPACING * size > 4 * ALLOWED * moved)
            if is_lost.any():
                return role
        return None

    def hides_rewards(self) -> bool:
        """Whether the rewards vary in float64, and mostly by less than float32 can show."""
        exact = self._exactly(None, torch.zeros_like(self.draws.start[0], dtype=torch.bool))
        if exact is None:
            return False
        rewards = exact[1][:, :, 0].flatten()
        return 0 < float(_usual(rewards - rewards.nanmedian())) < _spacing(rewards.abs().nanmedian())
