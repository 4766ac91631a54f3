"""The compiled twins of `play`, and of autograd through it. They alone build on the backend's inner parts."""

from .differentiating import DifferentiatedPlay
from .playing import CompiledPlay, compiled_play

__all__ = ["CompiledPlay", "DifferentiatedPlay", "compiled_play"]
