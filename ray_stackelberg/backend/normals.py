"""torch's normal draws on the CPU, the same up to rounding and in a quarter of the time.

torch takes one number at a time from a Mersenne Twister (Matsumoto and Nishimura, 1998), and applies the Box-Muller
transform to groups of 16. Here both run on whole vectors. Keeping its stream keeps what every seed means.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from .caching import kernel

WORDS, LAG, GROUP = 624, 397, 16
_F, _U = np.float32, np.uint32


@kernel(inline="always")
def _twisted(word: np.uint32, following: np.uint32, far: np.uint32) -> np.uint32:
    joined = _U(word & 0x80000000 | following & 0x7FFFFFFF)
    return _U(far ^ (joined >> 1) ^ (following & 1) * 0x9908B0DF)


@kernel()
def _stream(state: np.ndarray, count: int) -> np.ndarray:
    """The generator's words, and `count` more. Each depends on none of the 227 before it."""
    words = np.empty(WORDS + count, np.uint32)
    for at in range(WORDS):
        words[at] = state[at]
    for first in range(0, count, WORDS - LAG - 3):
        old, following, far = words[first:], words[first + 1 :], words[first + LAG :]
        new = words[first + WORDS : first + 2 * WORDS - LAG - 3]
        for at in range(len(new)):
            new[at] = _twisted(old[at], following[at], far[at])
    return words


@kernel(inline="always")
def _uniform(word: np.uint32) -> np.float32:
    word = _U(word ^ word >> 11)
    word = _U(word ^ _U(word << 7) & 0x9D2C5680)
    word = _U(word ^ _U(word << 15) & 0xEFC60000)
    return _F(np.int32(_U(word ^ word >> 18) & 0xFFFFFF)) * _F(2.0**-24)


@kernel(fastmath={"contract"}, error_model="numpy")
def _box_muller(words: np.ndarray, out: np.ndarray) -> None:
    """Entries k and k + 8 of each group are a pair. The logarithm and the sine are series, so that they vectorise."""
    half = len(words) // 2
    first, second = np.empty(half, np.float32), np.empty(half, np.float32)
    for at in range(len(words)):
        out[at] = _uniform(words[at])
    groups, firsts, seconds = out.reshape(-1, GROUP), first.reshape(-1, 8), second.reshape(-1, 8)
    for group in range(len(groups)):
        for k in range(8):
            firsts[group, k], seconds[group, k] = _F(1) - groups[group, k], groups[group, k + 8]
    for at in range(half):
        # u = 2^twos · m with m in [0.71, 1.41), and log m = 2 atanh((m - 1) / (m + 1)).
        bits = _F(first[at]).view(np.int32)
        twos = np.int32(np.int32(bits - 0x3F3504F3) >> 23)
        m = np.int32(bits - np.int32(twos << 23)).view(np.float32)
        z = (m - _F(1)) / (m + _F(1))
        w = z * z
        series = _F(2) + w * (_F(2 / 3) + w * (_F(2 / 5) + w * (_F(2 / 7) + w * _F(2 / 9))))
        radius = np.sqrt(_F(-2) * (z * series + _F(twos) * _F(math.log(2))))
        # Half the angle, less a quarter turn, lies within ±π/2.
        x = (second[at] - _F(0.5)) * _F(math.pi)
        w = x * x
        sine = x * (
            _F(1)
            - w * (_F(1 / 6) - w * (_F(1 / 120) - w * (_F(1 / 5040) - w * (_F(1 / 362880) - w * _F(1 / 39916800)))))
        )
        cosine = _F(1 / 24) - w * (_F(1 / 720) - w * (_F(1 / 40320) - w * (_F(1 / 3628800) - w * _F(1 / 479001600))))
        cosine = _F(1) - w * (_F(0.5) - w * cosine)
        first[at], second[at] = radius * (sine * sine - cosine * cosine), radius * _F(-2) * sine * cosine
    for group in range(len(groups)):
        for k in range(8):
            groups[group, k], groups[group, k + 8] = firsts[group, k], seconds[group, k]


@kernel()
def _normals(state: np.ndarray, counts: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """End to end. `state` is torch's: its seed, 1 more than the words left, the next one's place, then the words."""
    used, out = WORDS + 1 - np.int64(state[1] & 0xFFFFFFFF), np.empty(counts.sum(), np.float32)
    words, first = _stream(state[3:], len(out) + GROUP * len(counts)), 0
    for part, count in enumerate(counts):
        whole, last = count - count % GROUP, first + count
        if wanted[part]:
            _box_muller(words[used : used + whole], out[first : first + whole])
        else:
            out[first:last] = 0
        used += count
        if whole < count:  # torch draws the last group afresh.
            _box_muller(words[used : used + GROUP], out[last - GROUP : last])
            used += GROUP
        first = last
    return out


def _drawn(generator: torch.Generator, shapes: Sequence[tuple[int, ...]], wanted: Sequence[bool]) -> list[Tensor]:
    counts = [math.prod(shape) for shape in shapes]
    flat, parts = _normals(generator.get_state().numpy().view(np.uint64), np.array(counts), np.array(wanted)), []
    for shape, count in zip(shapes, counts, strict=True):
        parts.append(torch.from_numpy(flat[:count].reshape(shape)))
        flat = flat[count:]
    return parts


@cache
def _equals_torch() -> bool:
    """Its stream and the layout of its state are no promise of torch's."""
    generator, shapes = torch.Generator().manual_seed(0), [(700,), (0,), (48,)]
    torch.rand(5, generator=generator)
    if len(generator.get_state()) != 5056:
        return False
    ours = _drawn(generator, shapes, [True] * 3)
    return torch.allclose(
        torch.cat(ours), torch.cat([torch.randn(each, generator=generator) for each in shapes]), atol=1e-4
    )


def last_normals(generator: torch.Generator, shapes: Sequence[tuple[int, ...]], wanted: Sequence[bool]) -> list[Tensor]:
    """`torch.randn` of each shape in turn, as the generator's last use. One that is not wanted may hold anything."""
    if _equals_torch() and not any(0 < math.prod(shape) < GROUP for shape in shapes):
        return _drawn(generator, shapes, wanted)
    return [torch.randn(shape, generator=generator) for shape in shapes]
