"""Trying the user's own classes before Ray starts, so that a fault in one is told at once."""

from contextlib import closing

from ..catalog.code import users_traceback
from ..config.settings import Spec
from ..errors import InputError
from ..problem import Problem
from ..training.players import Modules, blank_vectors
from ..training.trainer import Trainer


def try_own_classes(problem: Problem, spec: Spec, modules: Modules) -> None:
    blank_vectors(problem, spec, modules=modules)
    names = [name for name in (spec.gradient, spec.optimizer) if ":" in name]
    if not names or spec.frozen_leader or spec.frozen_follower:
        return
    try:
        with closing(problem):
            trainer = Trainer(problem, spec.model_copy(update={"compile": False}), modules=modules).train(1)
        trainer.updater.restore(trainer.updater.state())
    except InputError:
        raise
    except FloatingPointError:  # A sweep may try a step size that diverges.
        return
    except Exception as error:
        raise InputError(
            f"A first step with {' and '.join(names)} raised an error:\n{users_traceback(error)}"
        ) from error
