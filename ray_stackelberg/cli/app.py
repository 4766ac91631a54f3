"""The command line: arguments in, one call. Exit status: 0 done, 2 bad input, 1 anything else."""

import atexit
import gc
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError, RunError

app = typer.Typer(
    help="Train, sweep and judge leaders and followers in zero-sum Markov Stackelberg games, on Ray.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ConfigName = Annotated[str, typer.Argument(metavar="CONFIG", help="A YAML or JSON file, a preset, or a game's name.")]
Overrides = Annotated[
    list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="Such as algorithm.leader_lr=1e-3.")
]
GameName = Annotated[
    str, typer.Argument(metavar="GAME", help="A name, module:Class, path/to/file.py:Class, or a config file.")
]
Params = Annotated[list[str] | None, typer.Argument(metavar="[KEY=VALUE]...", help="Such as game.params.horizon=20.")]
Directory = Annotated[str, typer.Argument(metavar="DIR", help="A run's or a sweep's folder.")]
Out = Annotated[str | None, typer.Option(metavar="DIR", help="A path or s3:// address. Default: runs/NAME-TIME.")]
Address = Annotated[str | None, typer.Option(help="A cluster's HOST:PORT, or 'auto'. Default: a private local Ray.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Seed = Annotated[int, typer.Option(min=0, help="Chooses the start states and all other chance.")]


@app.command()
def train(config: ConfigName, overrides: Overrides = None, out: Out = None, address: Address = None) -> None:
    """Train one leader and one follower."""
    from . import running

    running.start("train", config, overrides or [], out, address)


@app.command()
def sweep(config: ConfigName, overrides: Overrides = None, out: Out = None, address: Address = None) -> None:
    """Try the settings in the config's `sweep` section, and rank them."""
    from . import running

    running.start("sweep", config, overrides or [], out, address)


@app.command()
def resume(directory: Directory, overrides: Overrides = None, address: Address = None) -> None:
    """Go on with a run or a sweep, if you like with other resources or more iterations."""
    from . import running

    running.resume(directory, overrides or [], address)


@app.command()
def evaluate(
    directory: Directory,
    params: Params = None,
    against: Annotated[
        str,
        typer.Option(
            metavar="OPPONENT",
            help="best-response, self, random, a scripted opponent, a run's folder, or bellman.",
        ),
    ] = "best-response",
    games: Annotated[int | None, typer.Option(min=1, help="Default: up to 1000; 32 for bellman.")] = None,
    seed: Seed = 0,
    width: Annotated[int, typer.Option(min=1, help="The widest beam of a searched best response.")] = 1000,
    steps: Annotated[int, typer.Option(min=4, help="Gradient steps for a trained best response.")] = 400,
    json: Json = False,
) -> None:
    """Play a run's policies against an opponent, or measure how near to equilibrium they are."""
    from . import judging

    judging.evaluate(directory, params or [], against, games, seed, width, steps, json)


@app.command()
def tournament(
    directories: Annotated[list[str], typer.Argument(metavar="DIR...")],
    games: Annotated[int, typer.Option(min=1, help="Games for each pair of players.")] = 200,
    seed: Seed = 0,
    json: Json = False,
) -> None:
    """Play every follower against every leader, scripted ones included."""
    from . import judging

    judging.tournament(directories, games, seed, json)


@app.command()
def attack(
    game: GameName,
    params: Params = None,
    leader: Annotated[
        str | None,
        typer.Option(metavar="PLAYER", help="file.py:function, a run folder, an ONNX file or a scripted name."),
    ] = None,
    follower: Annotated[str | None, typer.Option(metavar="PLAYER", help="The same, in place of a leader.")] = None,
    games: Annotated[int | None, typer.Option(min=1, help="Default: up to 1000.")] = None,
    seed: Seed = 0,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the whole scenario there, as CSV.")] = None,
    time_limit: Annotated[float | None, typer.Option(help="Stop after so many seconds, as Ctrl-C does.")] = None,
    json: Json = False,
) -> None:
    """Find how bad it can get for a controller that you already have."""
    from . import judging

    judging.attack(game, params or [], leader, follower, games, seed, out, time_limit, json)


@app.command()
def solve(
    config: GameName,
    params: Params = None,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="Write both players there, as a run folder.")] = None,
    method: Annotated[str | None, typer.Option(help="auto, convex or grid. The last also lists a finite game.")] = None,
    gap: Annotated[float | None, typer.Option(help="Convex: stop once the bounds are this share apart; 0.001.")] = None,
    time_limit: Annotated[float | None, typer.Option(help="Convex: stop after so many seconds; 150.")] = None,
    starts: Annotated[int | None, typer.Option(help="Convex: how many random starts the bounds cover; 12.")] = None,
    json: Json = False,
) -> None:
    """Solve a game with no training: a convex one with two proved bounds, or a small one exactly or on a grid."""
    from . import solving

    options = {"method": method, "gap": gap, "time_limit": time_limit, "starts": starts}
    solving.solve(config, params or [], out, json, {name: each for name, each in options.items() if each is not None})


@app.command()
def status(directory: Directory, json: Json = False) -> None:
    """Show a running or finished run or sweep."""
    from . import showing

    showing.status(directory, json)


@app.command()
def report(
    directory: Directory,
    watch: Annotated[bool, typer.Option("--watch", help="Keep it fresh while the run lasts.")] = False,
    states: Annotated[
        tuple[str, str] | None, typer.Option(metavar="X Y", help="Add a slice over these states.")
    ] = None,
) -> None:
    """Write report.html, results.csv, history.csv and worst_case.csv into the folder."""
    from . import showing

    showing.report(directory, watch, states or ())


@app.command()
def export(
    directory: Directory,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="Default: DIR/export.")] = None,
    plain: Annotated[bool, typer.Option("--plain", help="Write the bare networks, and measure their own gap.")] = False,
) -> None:
    """Write both policies as ONNX models, checked against torch."""
    from . import judging

    judging.export(directory, out, plain)


@app.command()
def check(game: GameName, params: Params = None) -> None:
    """Find faults in a game, and say how to mend them."""
    from . import showing

    showing.check(game, params or [])


@app.command("list")
def list_(json: Json = False) -> None:
    """List the games, their scripted opponents, and the presets."""
    from . import showing

    showing.catalog(json)


@app.command("cluster-config")
def cluster_config(
    directory: Annotated[Path, typer.Argument(metavar="[DIR]", help="The folder of your games and configs.")] = Path(),
    kind: Annotated[str, typer.Option(help="on_premises, aws or gcp.")] = "on_premises",
) -> None:
    """Write a config for `ray up` and a script for `ray submit` into a folder of games."""
    from . import launcher

    launcher.write(directory, kind)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:  # Python's last collections would spend seconds walking all of torch and Ray.
        atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(arguments, prog_name="ray-stackelberg")
    except (InputError, RunError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except SystemExit as ending:
        sys.exit(1 if ending.code == 130 else ending.code)  # Typer's status for Ctrl-C.
