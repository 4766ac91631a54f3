"""Any game as another library's environment. `game` is a `Game`, or a name as `game.name` takes it."""

from typing import Any

from .catalog.games import build_problem
from .errors import InputError, import_extra, nearest
from .game import ROLES, Game, Role, other
from .policies.players import scripted_player
from .problem import Problem
from .saved.players import open_pair

__all__ = ["gymnasium_env", "multi_agent_env", "pettingzoo_env"]


def _problem(game: Game | str, params: dict[str, Any]) -> Problem:
    built = Problem(game) if isinstance(game, Game) else build_problem(game, params)
    if not built.has_model:
        raise InputError(f"{game!r} is already another library's environment. Use that directly.")
    return built


def pettingzoo_env(game: Game | str, **params: Any) -> Any:
    """A PettingZoo AEC environment with the agents `leader` and `follower`."""
    import_extra("pettingzoo", "pettingzoo")
    from .adapters.pettingzoo_view import PettingZooView

    return PettingZooView(_problem(game, params))


def multi_agent_env(game: Game | str, **params: Any) -> Any:
    """A turn-based RLlib `MultiAgentEnv` with the agents `leader` and `follower`."""
    from .rllib.multi_agent_view import MultiAgentView

    return MultiAgentView(_problem(game, params))


def gymnasium_env(game: Game | str, role: Role = "follower", opponent: str = "random", **params: Any) -> Any:
    """A Gymnasium environment in which the agent plays `role` against a scripted opponent or a run folder."""
    from .adapters.gymnasium_view import GymnasiumView
    from .runs.folder import holds_run

    if role not in ROLES:
        raise InputError(f"role = {role!r} is not a choice. {nearest(role, ROLES)}")
    built = _problem(game, params)
    if opponent not in built.opponents() and holds_run(opponent):
        return GymnasiumView(built, open_pair(opponent).player(other(role)))
    return GymnasiumView(built, scripted_player(built, other(role), opponent))
