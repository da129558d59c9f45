"""Keeps several processes in step: what fails or stops on one does so on all."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from tdkeras.training.callbacks import Callback, Progress
from tdkeras.training.replicas import Replicas
from tdkeras.training.trainer import BLOCK


@contextlib.contextmanager
def together(replicas: Replicas) -> Iterator[None]:
    """An error inside, on any worker, is raised on all, which would otherwise wait for it."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        _raise_on_all(replicas, error)
    else:
        _raise_on_all(replicas, None)


@contextlib.contextmanager
def stopping_together(
    replicas: Replicas, callbacks: Sequence[Callback]
) -> Iterator[Sequence[Callback]]:
    """Yields callbacks that hold Ctrl-C, or an error of the chief's own, to the end of a block."""
    if not replicas.has_workers:
        yield callbacks
        return
    held: list[BaseException] = []

    def interrupt(*_: Any) -> None:
        if held:  # a second Ctrl-C does not wait for the others
            raise KeyboardInterrupt
        held.append(KeyboardInterrupt())

    def watch(progress: Progress) -> None:
        try:
            for callback in callbacks if replicas.is_chief and not held else ():
                callback(progress)
        except (Exception, KeyboardInterrupt) as error:
            held.append(error)
        if progress.step % BLOCK == 0 or progress.step == progress.steps:
            _raise_on_all(replicas, held.pop() if held else None)

    is_main = threading.current_thread() is threading.main_thread()
    is_ours = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_ours:
        signal.signal(signal.SIGINT, interrupt)
    try:
        yield [watch]
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def check_same_settings(replicas: Replicas, settings: dict[str, Any]) -> None:
    chiefs, *others = replicas.of_all(settings)
    for other in others:
        for name in chiefs | other:
            if chiefs.get(name) != other.get(name):
                raise ValueError(
                    f"All workers must solve with the same settings, but `{name}` is "
                    f"{chiefs.get(name)} on the chief and {other.get(name)} on another."
                )


def _raise_on_all(replicas: Replicas, error: BaseException | None) -> None:
    faults = replicas.of_all(error and [isinstance(error, KeyboardInterrupt), str(error)])
    if error:
        raise error
    for is_interrupt, text in filter(None, faults):
        raise KeyboardInterrupt if is_interrupt else ValueError(f"Another worker stopped: {text}")
