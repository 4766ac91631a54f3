"""From `pettingzoo:MODULE` or `gymnasium:ID`, and `game.params`, to a wrapped environment."""

import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from pydantic import NonNegativeFloat, PositiveInt

from ..disturbance import Disturbance
from ..errors import InputError, import_extra
from ..game import Discount, Game
from ..problem import Problem
from ..training.memory import refuse_large_game
from .bundles import Source
from .code import import_installed, users_traceback
from .params import checked_params

PETTINGZOO, GYMNASIUM, RLLIB = "pettingzoo:", "gymnasium:", "rllib:"
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_worker_index, _copies = ContextVar("worker_index", default=0), itertools.count()


def _ours_of_two_players(
    horizon: PositiveInt = 200,
    discount: Discount = 1.0,
    leader: str | int | None = None,
    follower_sees_move: bool = False,
    payoff: str | int | None = None,
) -> None:
    """The parameters of a wrapped environment that are ours. The rest go to the environment."""


def _ours_of_one_player(
    horizon: PositiveInt | None = None,
    discount: Discount = 1.0,
    disturbance: NonNegativeFloat = 0.05,
    adversary: str | None = None,
) -> None:
    """The same for a Gymnasium environment."""


def _split(
    ours: Callable[..., None], params: Mapping[str, Any], defaults: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Ours, and the environment's own, whose `defaults` show which of them are strings.

    YAML 1.2 reads `no` as a string, which Python takes for true.
    """
    names = ours.__code__.co_varnames
    own = checked_params(ours, {key: value for key, value in params.items() if key in names})
    rest = {key: value for key, value in params.items() if key not in names}
    for key, value in rest.items():
        if isinstance(value, str) and not isinstance(defaults.get(key), str):
            rest[key] = _BOOLEANS.get(value.lower(), value)
    return own, rest


def _defaults_of(creator: Any) -> dict[str, Any]:
    """For a parameter that is declared a string, some string."""
    try:
        parameters = inspect.signature(creator).parameters
    except (TypeError, ValueError):
        return {}
    return {name: "" if each.annotation in (str, "str") else each.default for name, each in parameters.items()}


def _built(build: Callable[[], Game], rest: Mapping[str, Any]) -> Problem:
    try:
        refuse_large_game(problem := Problem(build()))
        return problem
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The environment failed with game.params = {rest}:\n{users_traceback(error)}") from error


def environment_game(
    new_session: Callable[[dict[str, Any], Any], Any], params: Mapping[str, Any], creator: Any = None
) -> Problem:
    """`new_session` is given the environment's own parameters, and the name of the leader if there is one."""
    from ..adapters.environment import EnvironmentGame

    ours, rest = _split(_ours_of_two_players, params, _defaults_of(creator))
    return _built(lambda: EnvironmentGame(lambda: new_session(rest, ours.get("leader")), **ours), rest)


@contextmanager
def working_as(worker_index: int) -> Iterator[None]:
    """Games that are built meanwhile give their environments this `worker_index`."""
    token = _worker_index.set(worker_index)
    try:
        yield
    finally:
        _worker_index.reset(token)


def multi_agent_game(creator: Callable[[Any], Any], params: Mapping[str, Any], source: Source | None = None) -> Problem:
    """Simulators choose their ports by the two indices, so each copy in a process gets its own `vector_index`."""
    from ..adapters.sessions import MultiAgentSession

    context, worker_index = import_module("ray.rllib.env.env_context").EnvContext, _worker_index.get()

    def new_session(rest: dict[str, Any], leader: Any) -> Any:
        with source.running() if source else nullcontext():
            return MultiAgentSession(creator(context(rest, worker_index, next(_copies))), leader)

    return environment_game(new_session, params)


def pettingzoo_module(name: str) -> str | None:
    """The module of PettingZoo's own that a name stands for, as in `classic.tictactoe_v3` or `classic/tictactoe-v3`."""
    import_extra("pettingzoo", "pettingzoo")
    location = name.removeprefix(PETTINGZOO)
    if location.endswith(".py"):
        return None
    location = location.replace("/", ".").replace("-v", "_v")
    packages = ("pettingzoo", "pettingzoo.classic")
    return next((f"{each}.{location}" for each in packages if find_spec(f"{each}.{location.split('.')[0]}")), None)


def pettingzoo_game(name: str, params: Mapping[str, Any], source: Source) -> Problem:
    from ..adapters.sessions import ParallelSession, PettingZooSession

    own = pettingzoo_module(name) if source.package is None else None
    module = import_installed(own) if own else source.load(name.removeprefix(PETTINGZOO))
    in_turn, at_once = (getattr(module, each, None) for each in ("env", "parallel_env"))
    if not callable(in_turn) and not callable(at_once):
        raise InputError(f"game.name = {name!r}: that module has no env(). Name one such as classic.tictactoe_v3.")

    def new_session(rest: dict[str, Any], leader: Any) -> Any:
        with source.running():
            if callable(at_once) and (not callable(in_turn) or {"leader", "follower_sees_move"} & params.keys()):
                return ParallelSession(at_once(**rest), leader)
            env = in_turn(**rest)  # type: ignore[misc]
        return PettingZooSession(env) if hasattr(env, "agent_iter") else ParallelSession(env, leader)

    return environment_game(new_session, params, getattr(module, "raw_env", in_turn or at_once))


def gymnasium_game(
    name: str, params: Mapping[str, Any], source: Source, adversary: type[Disturbance] | str | None
) -> Problem:
    """`gymnasium:ID`, or `gymnasium:MODULE:ID` for a module that registers it, or that holds a class of that name."""
    import gymnasium

    from ..adapters.disturbed import DisturbedGame
    from ..adapters.gymnasium_rules import lift_time_limit, registered_creator

    location, _, wanted = name.removeprefix(GYMNASIUM).rpartition(":")
    kind = getattr(source.load(location), wanted, None) if location else None
    ours, rest = _split(_ours_of_one_player, params, _defaults_of(kind or registered_creator(wanted)))
    keeps_limit = "max_episode_steps" in rest

    def new_env() -> Any:
        with source.running():
            try:
                env = kind(**rest) if kind else gymnasium.make(wanted, disable_env_checker=True, **rest)
                return env if keeps_limit or not ours.get("horizon") else lift_time_limit(env, ours["horizon"])
            except gymnasium.error.Error as error:
                raise InputError(f"game.name = {name!r}: {error}") from None

    return _built(lambda: DisturbedGame(new_env, **{**ours, "adversary": adversary}), rest)
