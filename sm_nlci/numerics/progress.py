"""One progress bar for a user's call, which appears only if the call takes long.

It is for a person who waits, in a terminal or a notebook, and never goes into a log.
"""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

_Item = TypeVar("_Item")

# Seconds before a bar appears: about as long as a person waits without wondering.
DELAY = 2.0


def _has_audience() -> bool:
    """The environment variable SM_NLCI_PROGRESS, if it is 0 or 1, decides for every call."""
    stream = sys.stderr
    if stream is None or getattr(stream, "closed", False):
        return False
    if (switch := os.environ.get("SM_NLCI_PROGRESS")) in ("0", "1"):
        return switch == "1"
    is_notebook = type(stream).__module__.startswith("ipykernel")
    return is_notebook or bool(getattr(stream, "isatty", bool)())


class _Call:
    """A call in progress. A search cannot know its length, so its bar only counts steps."""

    def __init__(self, is_shown: bool) -> None:
        self.due = time.monotonic() + DELAY if is_shown else float("inf")
        self.bar: tqdm | None = None

    def tick(self) -> None:
        if self.bar is not None:
            self.bar.update()
        elif time.monotonic() >= self.due:
            if not _has_audience():
                self.due = float("inf")
                return
            from tqdm import tqdm  # imported late: most calls never need it

            self.bar = tqdm(desc="sm_nlci", unit=" steps", leave=False)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = None


_current: ContextVar[_Call | None] = ContextVar("sm_nlci_call", default=None)


@contextmanager
def watch(is_shown: bool = True) -> Iterator[None]:
    """Time a call. One made inside another shares the outer call's bar."""
    if _current.get() is not None:
        yield
        return
    call = _Call(is_shown)
    token = _current.set(call)
    try:
        yield
    finally:
        _current.reset(token)
        call.close()


def tick() -> None:
    """Report one more step of the current call."""
    if (call := _current.get()) is not None:
        call.tick()


def counted(items: Iterable[_Item], total: int) -> Iterator[_Item]:
    """Work of known length, whose bar takes the place of the call's while it lasts."""
    from tqdm import tqdm

    call = _current.get() or _Call(True)
    call.close()
    due, call.due = call.due, float("inf")
    try:
        delay = max(due - time.monotonic(), 0.0)
        is_shown = due < float("inf") and _has_audience()
        yield from tqdm(items, total=total, delay=delay, leave=False) if is_shown else items
    finally:
        call.due = due
