"""An adversary on a physical parameter gives the dynamics of an environment that was built with that value."""

import re
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from tanks import Rod, Tank

from ray_stackelberg import InputError, views
from ray_stackelberg.adapters.attacks import built_in_adversary
from ray_stackelberg.tune.preflight import checked_game


def after_pushes(env, actions, adversary=None):
    push = adversary and built_in_adversary(adversary, env)(0.5)
    env.reset(seed=0)
    return [env.step(push.apply(env, each, np.ones(1)) if push else each)[0] for each in actions][-1]


@pytest.mark.parametrize(
    ("name", "pole", "cart", "length"), [("mass", 0.15, 1, 0.5), ("length", 0.1, 1, 0.75), ("masscart", 0.1, 1.5, 0.5)]
)
def test_cartpoles_accelerations_follow_its_equations(name, pole, cart, length):
    env = gymnasium.make("CartPole-v1")
    _, speed, angle, rate = env.reset(seed=0)[0].astype(float)
    # Lagrange's equations for a uniform pole of half-length `length`.
    coupling = pole * length * np.cos(angle)
    forces = [10 + pole * length * rate**2 * np.sin(angle), pole * 9.8 * length * np.sin(angle)]
    expected = np.linalg.solve([[pole + cart, coupling], [coupling, 4 / 3 * pole * length**2]], forces)
    np.testing.assert_allclose((after_pushes(env, [1], name)[[1, 3]] - [speed, rate]) / 0.02, expected, rtol=1e-4)


def test_a_mujoco_models_mass_is_that_of_a_denser_model(tmp_path):
    text = Path(gymnasium.make("Hopper-v5").unwrapped.fullpath).read_text()
    (tmp_path / "dense.xml").write_text(re.sub("<geom ", '<geom density="1500" ', text, count=1))
    actions = np.random.default_rng(0).uniform(-1, 1, (30, 3))
    dense = after_pushes(gymnasium.make("Hopper-v5", xml_file=str(tmp_path / "dense.xml")), actions)
    np.testing.assert_allclose(after_pushes(gymnasium.make("Hopper-v5"), actions, "mass"), dense, atol=1e-6)


@pytest.mark.parametrize(("name", "parameter"), [("Reacher-v5", "friction"), ("CartPole-v1", "gravity+total_mass")])
def test_a_parameter_that_changes_nothing_is_refused(name, parameter):
    with pytest.raises(InputError, match=f"'{parameter.rpartition('+')[2]}' changes nothing"):
        checked_game(f"gymnasium:{name}", {"game.params.adversary": parameter})


def test_the_usual_parameters_need_only_one_that_matters():
    with pytest.warns(UserWarning, match="'friction' changes nothing"):
        checked_game("gymnasium:Reacher-v5", {"game.params.adversary": "parameters"})


def test_a_view_shows_the_time_and_terminates_at_the_last_round():
    env = views.gymnasium_env(Tank(), "leader")
    assert env.reset(seed=0)[0].tolist() == [1, 0]
    steps = [env.step([0.0]) for _ in range(10)]
    assert [each[0][1] for each in steps] == pytest.approx(np.arange(1, 11) / 10)
    assert [each[2:4] for each in steps] == [(False, False)] * 9 + [(True, False)]
    assert views.gymnasium_env(Rod(), "leader").observation_space.shape == (1,)
