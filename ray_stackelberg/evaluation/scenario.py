"""A match as a table, in the game's own names."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..game import ROLES, Role
from ..problem import Problem
from .matches import Match

if TYPE_CHECKING:
    import pandas


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{at}" for at in range(count)]


def state_names(problem: Problem, size: int) -> list[str]:
    return list(problem.state_names or _numbered("state" if problem.has_model else "observation", size))


def action_names(problem: Problem, role: Role, actions: Tensor) -> list[str]:
    return list(problem.actions(role).names or _numbered(f"{role}_action", actions[0].numel()))


def named(names: list[str], values: Tensor) -> dict[str, Tensor]:
    return dict(zip(names, values.reshape(len(values), -1).unbind(dim=1), strict=True))


@torch.no_grad()
def named_columns(match: Match, problem: Problem | None = None) -> dict[str, dict[str, Tensor]]:
    """By group and by name, a value for each row. `problem` is the whole game, where the match is of a part of it."""
    rows, problem = match.rollout, problem or match.problem
    state = problem.own_state(rows.state) if problem.simulator is None else problem.simulator.shown_state(rows.state)
    noise = match.draws.transition[rows.round, rows.game]
    groups = {"state": named(state_names(problem, state.shape[1]), state) if state.shape[1] else {}}
    if problem.sensors is not None:
        measured = problem.sensors.parts(rows.state)[1]
        groups["state"] |= named(_numbered("measurement", measured.shape[1]), measured)
    for role in ROLES:
        groups[role] = named(action_names(problem, role, rows.moves(role).action), rows.moves(role).action)
    own = noise[:, : (problem.sensors.plant if problem.sensors else problem).noise_size]
    groups["noise"] = named(_numbered("noise", own.shape[1]), own) if problem.has_model and own.shape[1] else {}
    groups["reward"] = {"reward": rows.reward}
    if problem.has_margin:
        after, reward, _ = problem.step(rows.state, rows.round, rows.leader.action, rows.follower.action, noise)
        reward = rows.reward if match.problem.objective.is_sum else reward
        groups["reward"] = {"reward": reward, "next_margin": problem.margin(after, rows.round + 1)}
        if problem.has_target:
            groups["reward"]["next_target_margin"] = problem.target(after, rows.round + 1)
    return groups


def scenario_of(match: Match, problem: Problem | None = None) -> "pandas.DataFrame":
    """A row for each round of each game: the state before it, both actions, any noise, and the reward."""
    import pandas

    columns = {"game": match.rollout.game, "round": match.rollout.round}
    for group, entries in named_columns(match, problem).items():
        for name, values in entries.items():
            columns[f"{group}_{name}" if name in columns else name] = values
    table = pandas.DataFrame({name: values.numpy() for name, values in columns.items()})
    return table.sort_values(["game", "round"], ignore_index=True)


def as_csv(table: "pandas.DataFrame") -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value

    texts = {name: table[name].map(inert) for name in table.select_dtypes(exclude="number")}
    return table.assign(**texts).rename(columns=inert).to_csv(index=False)
