"""What a front end compiles or allocates when it is first needed.

All ranks must take part in that, so it is behind a call, and not behind an attribute.
"""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

Owner = TypeVar("Owner")
T = TypeVar("T")


def once(method: Callable[[Owner], T]) -> Callable[[Owner], T]:
    """Keep a method's result in the object's dictionary, as "made" and the method's name."""

    @wraps(method)
    def kept(self: Owner) -> T:
        if (name := f"made {method.__name__}") not in vars(self):
            vars(self)[name] = method(self)
        return vars(self)[name]

    return kept
