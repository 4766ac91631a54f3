"""Any game as another library's environment. `game` is a `Game`, or a name as `game.name` takes it."""

from typing import Any

from .catalog.games import build_game
from .errors import InputError, import_extra, nearest
from .game import ROLES, Game, Role, other
from .policies.players import scripted_player
from .saved.opening import open_pair

__all__ = ["gymnasium_env", "multi_agent_env", "pettingzoo_env"]


def _game(game: Game | str, params: dict[str, Any]) -> Game:
    built = game if isinstance(game, Game) else build_game(game, params)
    if not built.has_model:
        raise InputError(f"{game!r} is already another library's environment. Use that directly.")
    return built


def pettingzoo_env(game: Game | str, **params: Any) -> Any:
    """A PettingZoo AEC environment with the agents `leader` and `follower`."""
    import_extra("pettingzoo", "pettingzoo")
    from .adapters.pettingzoo_view import PettingZooView

    return PettingZooView(_game(game, params))


def multi_agent_env(game: Game | str, **params: Any) -> Any:
    """A turn-based RLlib `MultiAgentEnv` with the agents `leader` and `follower`."""
    from .rllib.multi_agent_view import MultiAgentView

    return MultiAgentView(_game(game, params))


def gymnasium_env(game: Game | str, role: Role = "follower", opponent: str = "random", **params: Any) -> Any:
    """A Gymnasium environment in which the agent plays `role` against a scripted opponent or a run folder."""
    from .adapters.gymnasium_view import GymnasiumView
    from .runs.folder import holds_run

    if role not in ROLES:
        raise InputError(f"role = {role!r} is not a choice. {nearest(role, ROLES)}")
    built = _game(game, params)
    if opponent not in built.opponents() and holds_run(opponent):
        return GymnasiumView(built, open_pair(opponent).player(other(role)))
    return GymnasiumView(built, scripted_player(built, other(role), opponent))
