"""Whole games and the gradient of a sum over their rounds, as one compiled loop.

One round is traced, players and all. Affine networks become part of its graph. Each other network, and each
projection, cuts the graph: what goes in is stored on a tape, and what comes out is read from it. The graph between
two cuts is a stage, which is compiled once forward and once backward.
"""

import ctypes
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import backend
from ...backend.graph import Place, Untraceable, Value, adjoints
from ...backend.machine import SIGNATURE, WIDTH, Store, compile_loop
from ...backend.tracing import Tracer
from ...feasibility.projection import Projection
from ...policies.mlp import Network
from ...policies.players import Player
from ...problem import Problem
from ...rows import rounds_of
from ..draws import Draws
from ..rollout import Rollout

#: From some rows and γ^t for each, what each adds to some sums. The first sum is the one that is differentiated.
Summands = Callable[[Rollout, Tensor], Mapping[str, Tensor]]

# The loops' arrays. Affine networks' weights follow, each with its gradient.
NOW, NEXT, ADJOINT, NEXT_ADJOINT, SUMS, AFFINE = range(6)
# The tape's first columns. The state follows.
LIVE, ROUND, WEIGHT, STATE = range(4)
MOST_NETWORKS = 3


class _Cut(NamedTuple):
    """`stored` goes to the columns from `first` on. A network's outputs are read from `second` on."""

    part: Any
    stored: list[Value]
    first: int
    second: int


class DifferentiatedPlay:
    """Raises `Untraceable` where it cannot stand in for autograd. `draws` are any, for their shapes."""

    def __init__(
        self, problem: Problem, players: Sequence[Player], summands: Summands, learning: Mapping[str, Any], draws: Draws
    ) -> None:
        self.problem, self.learning, self.tracer = problem, learning, Tracer(self._cut)
        self.cuts: list[_Cut] = []
        self.affine: list[Network] = []
        self.columns = STATE
        with torch.inference_mode(False):
            stores, seeds = self._trace(players, summands, draws)
        self.networks = [cut.part for cut in self.cuts if isinstance(cut.part, Network)]
        if len(self.networks) > MOST_NETWORKS:
            raise Untraceable("it has too many networks")
        self._compile(stores, seeds)
        graph = self.tracer.graph
        used = graph.needed([*(store.value for store in stores), *(value for cut in self.cuts for value in cut.stored)])
        self.read_columns = {
            place.offset
            for each in used
            if isinstance(place := graph.nodes[each].detail, Place) and place.argument == NOW
        }
        self.tape, self.first_round = np.empty((0, 0, 0), np.float32), -1
        self._lay_out()

    def _lay_out(self) -> None:
        """One vector holds all that a call sums: by lane the totals and affine gradients, then the other gradients."""
        learned, places, end = list(self.learning.values()), {}, len(self.names)
        for network in self.affine:
            places[network], end = slice(end, end + len(network.array)), end + len(network.array)
        self.lanes_end = end = end * WIDTH
        for network in self.networks:
            count = len(network.array) * (network in learned)
            places[network], end = slice(end, end + count), end + count
        self.sums, spare = np.zeros(end, np.float32), MOST_NETWORKS - len(self.networks)
        shared = [part for each in self.affine for part in (each.array, self.sums[places[each].start * WIDTH :])]
        self.arrays = np.array([0] * SUMS + [each.ctypes.data for each in (self.sums, *shared)], np.uint64)
        self.network_arrays = (
            (*(each.array for each in self.networks), *[_NO_WEIGHTS] * spare),
            (*(each.size_array for each in self.networks), *[_NO_SIZES] * spare),
            (*(self.sums[places[each]] for each in self.networks), *[_NO_WEIGHTS] * spare),
        )
        self.found = {name: (network in self.affine, places[network]) for name, network in self.learning.items()}

    def _load(self, column: int, argument: int = NOW) -> Value:
        return self.tracer.graph.load(Place("columns", argument, column))

    def _reserve(self, count: int) -> int:
        self.columns += count
        return self.columns - count

    def _from_tape(self, row: Tensor) -> Tensor:
        first = self._reserve(row.numel())
        return self.tracer.bind(row.clone(), [self._load(first + at) for at in range(row.numel())])

    def _cut(self, part: Any, *inputs: Tensor) -> Tensor:
        """Called in place of a network or a projection."""
        tracer = self.tracer
        if inputs[0].shape[0] != 1:
            tracer.refuse("it searches")
        if isinstance(part, Projection):
            inputs = (inputs[0], *inputs[2:], *part.quickly(*inputs))  # The tape has the round already.
        elif len(part.sizes) == 2:
            with tracer.paused():
                if part not in self.affine:
                    tracer.share(part.weights.data, AFFINE + 2 * len(self.affine))
                    self.affine.append(part)
                ((matrix, bias),) = part.layers
            return torch.addmm(bias, inputs[0], matrix)
        with tracer.paused():
            stored = [value.to("float") for each in inputs for value in tracer.values(each)]
            first = self._reserve(len(stored))
            if isinstance(part, Network):
                self.cuts.append(_Cut(part, stored, first, self.columns))
                return self._from_tape(part.in_torch(inputs[0]))
            size = inputs[2].numel()
            self.cuts.append(_Cut(part, stored, first, self.columns - 1 - size))
            return tracer.bind(
                inputs[3].clone(), [self._load(self.columns - 1 - size + at).stopped() for at in range(size)]
            )

    def _trace(
        self, players: Sequence[Player], summands: Summands, draws: Draws
    ) -> tuple[list[Store], list[tuple[Value, Value]]]:
        """What the last stage stores, and the seeds of its backward pass."""
        tracer, state, self.noise_columns = self.tracer, self._from_tape(draws.start[:1]), []
        noises = []
        for noise in draws.tensors()[1:]:
            self.noise_columns.append(self.columns)
            noises.append(self._from_tape(noise[0, :1]))
        live, round = (
            tracer.bind(torch.ones(1), [self._load(LIVE)]),
            tracer.bind(torch.zeros(1).long(), [self._load(ROUND)]),
        )
        with tracer.running():
            first = players[0].move(state, None, noises[0], round)
            second = players[1].move(state, first.action, noises[1], round)
            after, reward, outcome = self.problem.step(state, round, first.action, second.action, noises[2])
            goes_on = live
            if outcome is not None:
                goes_on = live * (outcome == 0)
                after, reward = after.where(goes_on[:, None] > 0, state), reward.where(live > 0, 0)
            weight = self._weight()
            terms = summands(Rollout(round, round, state, reward, round, live, first, second), weight)
        self.names, sums, states = (
            list(terms),
            [tracer.values(each)[0] for each in terms.values()],
            tracer.values(after),
        )
        self.shapes = [each.shape[2:] for each in draws.tensors()[1:]], draws.start.shape[1:]
        stores = [Store(Place("sums", SUMS, at), value, adds=True) for at, value in enumerate(sums)]
        stores += [
            Store(Place("columns", NEXT, at), value)
            for at, value in [(LIVE, tracer.values(goes_on)[0]), *enumerate(states, STATE)]
        ]
        seeds = [(value, self._load(at, NEXT_ADJOINT)) for at, value in enumerate(states, STATE)]
        return stores, [(sums[0], tracer.graph.literal(1.0)), *seeds]

    def _weight(self) -> Tensor:
        with self.tracer.paused():
            return self.tracer.bind(torch.ones(1), [self._load(WEIGHT) * self._load(LIVE)])

    def _compile(self, stores: list[Store], seeds: list[tuple[Value, Value]]) -> None:
        graph, learned = (
            self.tracer.graph,
            [AFFINE + 2 * at for at, each in enumerate(self.affine) if each in self.learning.values()],
        )
        outputs = [
            range(cut.second, cut.second + cut.part.sizes[-1]) for cut in self.cuts if isinstance(cut.part, Network)
        ]
        flowing = {column for each in (range(STATE, self.noise_columns[0]), *outputs) for column in each}

        def backward(seeds: list[tuple[Value, Value]]) -> int:
            found = adjoints(
                graph, seeds, lambda at: at.argument in learned or (at.argument == NOW and at.offset in flowing)
            )
            places = (
                at._replace(argument=ADJOINT) if at.argument == NOW else Place("sums", at.argument + 1, at.offset)
                for at in found
            )
            return compile_loop(
                graph, [Store(*pair, adds=True) for pair in zip(places, found.values(), strict=True)]
            ).address

        stages: list[list[int]] = []
        self.callbacks: list[Any] = []
        for cut in self.cuts:
            loop = compile_loop(
                graph, [Store(Place("columns", NOW, at), value) for at, value in enumerate(cut.stored, cut.first)]
            )
            if isinstance(cut.part, Network):
                back = backward([(value, self._load(at, ADJOINT)) for at, value in enumerate(cut.stored, cut.first)])
                stages.append([loop.address, back, sum(stage[2] >= 0 for stage in stages), cut.first, cut.second])
            else:
                self.callbacks.append(SIGNATURE(lambda games, arrays, cut=cut: self._restore(cut)))
                stages.append(
                    [
                        loop.address,
                        0,
                        -1,
                        cut.first + len(cut.stored) - 1,
                        ctypes.cast(self.callbacks[-1], ctypes.c_void_p).value or 0,
                    ]
                )
        self.stages = np.array([*stages, [compile_loop(graph, stores).address, backward(seeds), -2, 0, 0]], np.int64)

    def _restore(self, cut: _Cut) -> int:
        """The whole projection, for the rows that its quick part left unsettled."""
        try:
            round = (int(self.arrays[NOW]) - self.tape.ctypes.data) // self.tape.strides[0]
            columns, size = (
                torch.from_numpy(self.tape[round, cut.first : cut.first + len(cut.stored)]),
                cut.part.space.outputs,
            )
            rows, width = columns[-1].nonzero().squeeze(1), self.shapes[1][0]
            state, first, raw_action = columns[: -1 - size, rows].t().contiguous().tensor_split([width, -size], dim=1)
            columns[-1 - size : -1, rows] = cut.part(
                state, rounds_of(self.first_round + round, state), first, raw_action
            ).action.t()
        except Exception:  # Plain torch then raises it, with its traceback.
            return 1
        return 0

    def __call__(self, draws: Draws, first_round: int = 0) -> tuple[dict[str, float], dict[str, Tensor]] | None:
        """The sums, and the first one's gradient by each learning network; None where the game would raise."""
        start, *noises = map(Tensor.numpy, draws.tensors())
        if ([each.shape[2:] for each in noises], start.shape[1:]) != self.shapes:
            return None
        (rounds, games), padded = noises[0].shape[:2], -(-len(start) // WIDTH) * WIDTH
        if self.tape.shape != (rounds + 1, self.columns, padded):
            self.tape = np.zeros((rounds + 1, self.columns, padded), np.float32)
            self.tape[:, WEIGHT], self.first_round = self.problem.discount ** np.arange(rounds + 1)[:, None], -1
        if self.first_round != first_round:
            self.tape[:, ROUND], self.first_round = first_round + np.arange(rounds + 1)[:, None], first_round
        self.tape[0, LIVE, :games], self.tape[0, LIVE, games:] = 1, 0
        for first, values in zip([STATE, *self.noise_columns], [start[None], *noises], strict=True):
            if not self.read_columns.isdisjoint(range(first, first + values.shape[2])):
                backend.fill_columns(self.tape, first, np.ascontiguousarray(values))
        self.sums.fill(0)
        if backend.play_and_differentiate(self.stages, self.arrays, self.tape, *self.network_arrays):
            return None
        lanes = self.sums[: self.lanes_end].reshape(-1, WIDTH) @ _ONES
        gradients = {name: (lanes if affine else self.sums)[at].copy() for name, (affine, at) in self.found.items()}
        return dict(zip(self.names, lanes[: len(self.names)].tolist(), strict=True)), {
            name: torch.from_numpy(each) for name, each in gradients.items()
        }


_ONES = np.ones(WIDTH, np.float32)
_NO_WEIGHTS, _NO_SIZES = np.zeros(0, np.float32), np.zeros(1, np.int64)
