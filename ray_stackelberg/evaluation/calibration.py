"""Calibrating a safe set against attacks. A learned margin is too hopeful somewhere, and attacks find out by how much.

1. The leader is attacked from fresh starts. `claim_level` rises past the starts that it loses.
2. Careless controllers are attacked behind the filter. `filter_level` rises beyond how far they fall below it.
3. Both are attacked again from other fresh starts. That count, and no earlier one, is what the run reports.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..estimators.margin_learning import CALIBRATION
from ..feasibility.feasible_set import FeasibleSet
from ..policies.players import Move, Player, RandomPlayer, kept_feasible
from ..policies.shield import MarginShield, Safety
from ..rollouts.chance import keyed_chance
from ..rollouts.draws import Draws, draw, generator_for
from ..rollouts.play import play
from ..rollouts.rewards import pays_nothing
from ..rows import Round, rounds_of, where_rows
from ..training.players import PlayerPair
from .beam import beam_reply
from .proposals import listed_actions, vertices_near
from .safe_set import Calibration, SafeSet, holding_corners, played_margin

#: The starts of each trial, and how many of those that are claimed are also played through the filter.
STARTS, FILTERED_STARTS = 4000, 300
#: With no last round, an attack lasts so many rounds.
ENDLESS_ROUNDS = 100
#: Without noise, a beam and held corners attack the claimed starts of least margin: so many, for so many rounds.
BEAM_WIDTH, BEAM_BRANCHES, BEAM_STARTS, BEAM_ROUNDS = 4, 256, 300, 40
#: A random action is held for about so many rounds.
HELD_ROUNDS = 20
#: Both levels are at least this share of the margin's scale, for rounding.
SMALLEST_LEVEL = 1e-4
#: The filter's level is this many times the furthest that play through it fell below the level before.
RESERVE = 1.4
#: Where that is over the margin's scale, these shares of the scale are tried in turn.
TRIED_LEVELS = (0.025, 0.05, 0.1, 0.2, 0.3, 0.45, 0.7, 1.0, 2.0, 4.0)
#: After a trial on fresh starts that finds a loss, the levels rise and there is another, up to so many in all.
TRIALS = 3
#: Attacks may win this share of the claimed starts, so that one outlier does not shrink the whole set. It is reported.
#: With no last round they may win none, since they are cut short there.
ALLOWED_LOSS, ALLOWED_LOSS_WITH_TARGET = 1 / 1000, 1 / 400

#: The run's own leader, given a level of the filter.
LeaderAt = Callable[[float], Player]


class _Careless(Player):
    """Plays at random in the games where its noise is a number, and as `careful` does in the others."""

    def __init__(self, careful: Player, shield: MarginShield | None = None) -> None:
        super().__init__(careful.problem, careful.role)
        self.careful, self.shield = careful, shield
        self.random = kept_feasible(RandomPlayer(careful.problem, careful.role, careful.space))

    def move(self, state: Tensor, leader_action: Tensor | None, noise: Tensor | None, round: Round) -> Move:
        assert noise is not None
        action = self.random.move(state, leader_action, noise.nan_to_num(0), round).action
        if self.shield is not None:
            return Move(self.shield(state, rounds_of(round, state), action))
        is_careful = noise.isnan().reshape(len(state), -1).any(dim=1)
        return Move(where_rows(is_careful, self.careful.act(state, leader_action, round), action))


def _held(player: Player, noise: Tensor, key: object) -> Tensor:
    """Each game keeps a draw for some rounds, and one in three for ever. Real-valued ones are mostly at a bound."""
    rounds, games = noise.shape[:2]
    length = 1 + (2 * HELD_ROUNDS * torch.rand(games, generator=generator_for("held", key))).long()
    length[::3] = rounds
    held = noise[torch.arange(rounds)[:, None] // length * length, torch.arange(games)]
    return held * (8 if player.space.dimensions else 1)


def _least_margins(safety: Safety, leader: Player, draws: Draws, key: object) -> Tensor:
    """Against the best follower; and against one that first holds random actions, which no critic guides."""
    problem, follower = safety.problem.until_arrival(), _Careless(safety.follower)
    twice = draws.select(torch.arange(len(draws)).repeat(2))
    noise = _held(follower, twice.follower, key)
    careless_rounds = (2 * HELD_ROUNDS * torch.rand(len(twice), generator=generator_for("careless", key))).long()
    careless_rounds[: len(draws)] = 0
    noise[torch.arange(len(noise))[:, None] >= careless_rounds] = torch.nan
    rows = play(problem, leader, follower, twice.with_noise("follower", noise))
    return -rows.returns(problem.objective, len(twice)).nan_to_num(torch.inf).view(2, -1).amax(dim=0)


def attacked_margins(safety: Safety, leader: Player, draws: Draws, key: object) -> Tensor:
    """The least margin after each start that any attack brings the leader to."""
    problem = safety.problem
    margins = _least_margins(safety, leader, draws, key)
    closest = margins.where(margins >= 0, torch.inf).argsort()[:BEAM_STARTS]
    if problem.is_random or problem.simultaneous:
        return margins
    shorter = problem.until_arrival().cut_short(problem.horizon if problem.has_target else BEAM_ROUNDS)
    some = draws.select(closest).rounds(slice(shorter.horizon))
    if problem.is_masked("follower"):
        proposals = listed_actions(shorter, "follower", BEAM_BRANCHES)
    else:
        feasible = FeasibleSet(shorter, safety.follower.space)
        proposals = vertices_near(safety.follower, feasible)
    largest = beam_reply(shorter, leader, some, proposals, [BEAM_WIDTH], safety.value).returns
    # The beam follows the run's own critic, which may overlook a push on every entry at once.
    for follower in holding_corners(safety):
        held = play(shorter, leader, follower, some).returns(shorter.objective, len(some))
        largest = largest.maximum(held.nan_to_num(torch.inf))
    margins[closest] = margins[closest].minimum(-largest)
    return margins


def _filtered_margins(found: SafeSet, own_leader: LeaderAt | None, draws: Draws, key: object) -> Tensor:
    safety = found.safety
    careless = _Careless(safety.leader, found.shield)
    margins = _least_margins(safety, careless, draws.with_noise("leader", _held(careless, draws.leader, key)), key)
    if own_leader is None:
        return margins
    return margins.minimum(_least_margins(safety, own_leader(found.calibration.filter_level), draws, key))


def _least_level_that_holds(found: SafeSet, own_leader: LeaderAt | None, draws: Draws, key: object) -> float:
    """The next trial tests it on other starts. At the highest, the filter nearly always takes the safest action."""
    levels = [share * float(found.safety.scale) for share in TRIED_LEVELS]
    for level in levels:
        if level > found.calibration.filter_level:
            margins = _filtered_margins(found.with_levels(filter_level=level), own_leader, draws, key)
            if (margins >= 0).all():
                return level
    return max(levels[-1], RESERVE * found.calibration.filter_level)


@torch.no_grad()
def calibrated(safety: Safety, own_leader: LeaderAt | None = None) -> SafeSet:
    """`own_leader` is the one that is deployed, in a game that also has rewards."""
    problem, smallest = safety.problem, SMALLEST_LEVEL * float(safety.scale)
    found = SafeSet(safety, Calibration(smallest, smallest, 0, 0, 0, 0))
    for trial in range(TRIALS + 1):
        draws = draw(problem, STARTS, ("calibration", trial))
        later = played_margin(safety, draws.start, 0)
        is_claimed = problem.margin_with(draws.start, 0, later - found.calibration.claim_level) >= 0
        rounds = ENDLESS_ROUNDS if problem.is_endless and not problem.has_target else problem.horizon
        draws, later = draws.select(is_claimed.nonzero().squeeze(1)).rounds(slice(rounds)), later[is_claimed]
        found = found.with_levels(starts=STARTS, claimed=len(draws), lost=0, rounds=rounds)
        if not len(draws):
            break

        is_lost = problem.margin_with(draws.start, 0, attacked_margins(safety, safety.leader, draws, trial)) < 0
        filtered = later[:FILTERED_STARTS].relu()  # A game with a target has no filter.
        if not problem.has_target:
            filtered = _filtered_margins(found, own_leader, draws.select(slice(FILTERED_STARTS)), trial)
        lost_by_filter = int(((filtered < 0) & ~is_lost[:FILTERED_STARTS]).sum())
        lost = int(is_lost.sum()) + lost_by_filter
        found = found.with_levels(lost=lost)
        allowed = 0 if problem.is_endless else int(ALLOWED_LOSS * len(draws))
        allowed = int(ALLOWED_LOSS_WITH_TARGET * len(draws)) if problem.has_target else allowed
        # The first trial fits the filter's level, so its count is not of fresh starts.
        if trial == TRIALS or ((trial or problem.has_target) and lost <= allowed and not lost_by_filter):
            break

        if len(withdrawn := later[is_lost].sort(descending=True).values[allowed:]):
            found = found.with_levels(claim_level=float(withdrawn[0]) + smallest)
        # A start whose own margin is under the level falls short of it through no fault of the filter's.
        level = found.calibration.filter_level
        fall = (later[:FILTERED_STARTS].clamp(max=level) - filtered).where(~is_lost[:FILTERED_STARTS], 0)
        wanted = max(level, RESERVE * float(fall.nan_to_num(0, math.inf, 0).max()))
        if wanted > float(safety.scale):  # On an unstable plant a fall has no end, and its depth says nothing.
            kept = draws.select((~is_lost[:FILTERED_STARTS]).nonzero().squeeze(1))
            wanted = _least_level_that_holds(found, own_leader, kept, trial)
        found = found.with_levels(filter_level=wanted)
    return found


def safe_set_of(pair: PlayerPair) -> SafeSet | None:
    """None for a game with no margin. The calibration is kept with the pair's weights, and found now if it is not."""
    if pair.safety is None:
        return None
    saved = pair.state(CALIBRATION)
    if not saved[0]:

        def own_leader(level: float) -> Player:
            saved[:2] = torch.tensor([1, level])
            return pair.player("leader")

        with keyed_chance(pair.problem, "calibration"):
            found = calibrated(pair.safety, None if pays_nothing(pair.problem) else own_leader)
        saved.copy_(torch.tensor([1, *found.calibration]))
    return SafeSet(pair.safety, Calibration._make(saved[1:].tolist()))
