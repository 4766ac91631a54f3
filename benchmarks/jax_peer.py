"""The pathwise gradient against the same algorithm in JAX, in outer iterations a CPU-second on one core.

    taskset -c 0 python benchmarks/jax_peer.py

The peer is one `jit` over many outer iterations: `scan` over rounds and steps, with its draws and Adam inside.
Its gradients are first held to ours on the same draws. Contenders take turns, and ratios are within a round.
"""

import os
import time
from functools import partial

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import jax
import jax.numpy as jnp
import numpy as np
from shared import bare_trainer, row, spread, timed

from ray_stackelberg.estimators.base import GradientStep
from ray_stackelberg.training.threads import use_threads

THERMOSTAT = "examples/thermostat.py:Thermostat"
PLAIN = {"gradient": "pathwise", "clock": False, "normalize": False, "feasibility": "deployed"}
TUNED = {
    "multiplier": "state",
    "batch_size": 128,
    "leader_lr": 3e-3,
    "follower_lr": 3e-3,
    "multiplier_lr": 3e-3,
    "penalty": 20,
}
WITH_DEFAULTS = "thermostat, pathwise with its defaults"
ROWS = {
    WITH_DEFAULTS: (THERMOSTAT, PLAIN, 100),
    "thermostat, 64 x 64 networks, 32 games": (THERMOSTAT, PLAIN, 100),
    "thermostat, a multiplier network, 128 games": (THERMOSTAT, PLAIN | TUNED, 30),
    "budget, its preset": ("budget", {}, 200),
}


def apply(layers, values):
    for matrix, bias in layers[:-1]:
        values = jax.nn.relu(values @ matrix + bias)
    return values @ layers[-1][0] + layers[-1][1]


class Thermostat:
    squash = staticmethod(lambda raw, who: (2, 1)[who] * jnp.tanh(raw))
    start = staticmethod(lambda key, count: 2 * jax.random.normal(key, (count, 1)))

    @staticmethod
    def round(state, heat, draught, noise):
        limit, error = 0.3 + 0.2 * heat**2, 0.9 * state + heat + draught + 0.05 * noise
        return error, error**2 + 0.5 * heat**2, jnp.concatenate([limit - draught, limit + draught], axis=1)


class Budget:
    squash = staticmethod(lambda raw, who: raw)
    start = staticmethod(lambda key, count: jax.random.uniform(key, (count, 1), minval=-1, maxval=1))

    @staticmethod
    def round(state, a, b, noise):
        return 0.5 * state + 0.4 * a + 0.1 * b + 0.2 * noise, a * a + b, state - a - b


class Peer:
    def __init__(self, trainer):
        self.game, self.settings = trainer.problem, trainer.settings
        self.rules = Budget if trainer.problem.name == "Budget" else Thermostat
        names = ("leader", "follower", "multiplier")
        self.weights = {
            name: [tuple(map(jnp.array, layer)) for layer in trainer.vectors[name].layers()] for name in names
        }
        self.moments = jax.tree.map(lambda leaf: jnp.zeros((2, *leaf.shape)), self.weights)

    def lagrangian(self, learning, fixed, start, exploration_noise, noise):
        weights, rules, rho = {**fixed, **learning}, self.rules, self.settings.penalty

        def one_round(state, inputs):
            shake, luck, discount = inputs
            raw = apply(weights["leader"], state)
            a = rules.squash(raw + self.settings.action_noise * shake if "follower" in learning else raw, 0)
            seen = jnp.concatenate([state, a], axis=1)
            after, reward, slack = rules.round(state, a, rules.squash(apply(weights["follower"], seen), 1), luck)
            by_state = self.settings.multiplier == "state"
            price = jax.nn.softplus(apply(weights["multiplier"], seen)) if by_state else weights["multiplier"][0][1]
            term = (price**2 - jax.nn.relu(price - rho * slack) ** 2).sum(axis=1) / (2 * rho)
            return after, discount * (reward[:, 0] + term).mean()

        return jax.lax.scan(one_round, start, (exploration_noise, noise, self.game.discount ** jnp.arange(len(noise))))[
            1
        ].sum()

    def gradients(self, names, weights, *draws):
        return jax.grad(self.lagrangian)({name: weights[name] for name in names}, weights, *draws)

    def step(self, names, carry, key):
        (weights, moments, count), settings = carry, self.settings
        first, second = jax.random.split(key)
        noises = jax.random.normal(second, (2, self.game.horizon, settings.batch_size, 1))
        for name, gradient in self.gradients(
            names, weights, self.rules.start(first, settings.batch_size), *noises
        ).items():
            betas, rate = jnp.array([settings.beta1, settings.beta2]), getattr(settings, f"{name}_lr")
            fresh = jax.tree.map(
                lambda m, g, b=betas: jnp.stack([b[0] * m[0] + (1 - b[0]) * g, b[1] * m[1] + (1 - b[1]) * g * g]),
                moments[name],
                gradient,
            )
            rate *= (-1 if name == "follower" else 1) * jnp.sqrt(1 - betas[1] ** count) / (1 - betas[0] ** count)
            moved = jax.tree.map(
                lambda w, m, rate=rate: w - rate * m[0] / (jnp.sqrt(m[1]) + 1e-8), weights[name], fresh
            )
            weights, moments = {**weights, name: moved}, {**moments, name: fresh}
        return (weights, moments, count + 1), None

    @partial(jax.jit, static_argnums=(0, 1))
    def train(self, iterations, carry, key):
        def outer(carry, key):
            keys = jax.random.split(key, self.settings.inner_iterations + 1)
            return self.step(
                ("leader",), jax.lax.scan(partial(self.step, ("follower", "multiplier")), carry, keys[1:])[0], keys[0]
            )

        return jax.lax.scan(outer, carry, jax.random.split(key, iterations))[0]


def difference(trainer, peer):
    """The largest difference between the two's gradients, as a share of the gradient's size."""
    found = []
    for names in (("follower", "multiplier"), ("leader",)):
        step = GradientStep(0, 0, names[:1])
        draws, ours = trainer.sampler.estimator.draws(step, (0, 1)), trainer.sampler.sample(step).columns
        for name, layers in peer.gradients(
            names, peer.weights, *(each.numpy() for each in (draws.start, draws.leader, draws.transition))
        ).items():
            theirs = (
                np.concatenate([np.ravel(part) for layer in layers for part in layer]) * trainer.settings.batch_size
            )
            found.append(np.abs(ours[name][0].numpy() - theirs).max() / max(np.abs(theirs).max(), 1e-30))
    return max(found)


def main():
    use_threads(1)
    row("", "ours", "JAX", "ours / JAX", "gradients differ by", "first call: ours, JAX")
    for name, (source, settings, count) in ROWS.items():
        trainer, ours_first = timed(
            lambda source=source, settings=settings: bare_trainer(source, compile=True, **settings).train(1)
        )
        peer = Peer(trainer)

        def theirs(peer=peer, count=count):
            jax.block_until_ready(peer.train(count, (peer.weights, peer.moments, 1.0), jax.random.key(0)))

        differs, their_first = difference(trainer, peer), timed(theirs)[1]
        assert differs < 1e-4
        if name == WITH_DEFAULTS:  # Ours then does more work than the peer.
            trainer = bare_trainer(source, gradient="pathwise")
        trainer.train(50)
        paces = [
            [count / timed(each, time.process_time)[1] for each in (partial(trainer.train, count), theirs)]
            for _ in range(7)
        ]
        ratio = spread([mine / other for mine, other in paces], 2)
        row(
            name,
            *(f"{np.median(each):.0f}" for each in zip(*paces, strict=True)),
            ratio,
            f"{differs:.0e}",
            f"{ours_first:.1f} s, {their_first:.1f} s",
        )


if __name__ == "__main__":
    main()
