"""Carrying warnings from an actor, whose output nobody reads, to its caller."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from ..catalog.code import is_installed


class ActorWarnings:
    def __init__(self, active: bool = True) -> None:
        self.active, self.fresh, self.known = active, list[str](), set[str]()

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Keeps our own warnings and those of the user's code, and drops other libraries'."""
        if not self.active:
            yield
            return
        with warnings.catch_warnings(record=True) as caught:
            try:
                yield
            finally:
                for each in caught:
                    ours = "ray_stackelberg" in each.filename or not is_installed(each.filename)
                    if (
                        ours
                        and not issubclass(each.category, DeprecationWarning)
                        and str(each.message) not in self.known
                    ):
                        self.known.add(str(each.message))
                        self.fresh.append(str(each.message))

    def take(self) -> list[str]:
        """Those that were not taken before."""
        taken, self.fresh = self.fresh, []
        return taken


def repeat(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=1)
