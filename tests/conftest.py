import json

import pytest
from hypothesis import settings

from ray_stackelberg.cli import main
from ray_stackelberg.training.threads import use_threads

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
use_threads(1)


@pytest.fixture(scope="session")
def cluster():
    """One real Ray for the session. Its CPUs and its GPU are logical."""
    import ray

    from ray_stackelberg.rllib.local import start_local_ray

    start_local_ray(num_cpus=2, num_gpus=1, include_dashboard=False, log_to_driver=False)
    yield
    ray.shutdown()


class Outcome:
    def __init__(self, code, captured):
        self.code, self.out, self.err = code, captured.out, captured.err

    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """The command line, in this process."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return Outcome(ending.value.code or 0, capsys.readouterr())

    return run
