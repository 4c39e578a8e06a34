"""Tell someone who is watching that a call is taking a while. Logs and pipes get nothing."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

import jax
from tqdm.auto import tqdm

QUIET_SECONDS = 2.0
_COMPILING = "ocjax is compiling. Later calls reuse the result, whatever their numbers."
_noticing = threading.Lock()


def is_watched() -> bool:
    """In a terminal or a notebook."""
    terminal = getattr(sys.stderr, "isatty", bool)()
    return (terminal or "ipykernel" in sys.modules) and jax.process_index() == 0


def progress_bar(show: bool | None = None, **settings: Any) -> Any:
    """By default it appears once a run has proved long, if that is watched."""
    delay = QUIET_SECONDS if show is None else 0.0
    shown = is_watched() if show is None else show
    return tqdm(disable=not shown, delay=delay, leave=False, **settings)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Around a call that has something to compile. Of nested ones, the outermost speaks."""
    if not is_watched() or not _noticing.acquire(blocking=False):
        yield
        return
    timer = threading.Timer(1.5 * QUIET_SECONDS, tqdm.write, (_COMPILING, sys.stderr))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _noticing.release()
