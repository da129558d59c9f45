"""Watching a run: the bar, what a callback receives, and a callback for TensorBoard."""

from __future__ import annotations

import dataclasses
import importlib.util
import os
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf
from tqdm import tqdm

from tdkeras.support import checks
from tdkeras.training.trainer import Trainer


@dataclasses.dataclass(frozen=True)
class Progress:
    """One finished step, as passed to each callback.

    Attributes:
        step: its number, from 1.
        steps: how many the run is now expected to have. At the last one it equals `step`.
        y0: u(0, start) after it.
        losses: `"loss"`, the total, and each of its parts.
    """

    step: int
    steps: int
    y0: float
    losses: dict[str, float]


Callback = Callable[[Progress], Any]


class Reporter:
    """Tells the bar and the callbacks of each block of steps. The bar also shows the `note`."""

    def __init__(self, bar: tqdm, callbacks: Sequence[Callback], phase: str = "training") -> None:
        self._bar, self._callbacks, self._phase, self.note = bar, callbacks, phase, ""

    def announce(self, phase: str) -> None:
        self._bar.set_description(phase)

    def report(self, trainer: Trainer, first: int) -> None:
        bar, records = self._bar, trainer.records[first:]
        bar.total, bar.n = trainer.steps, first
        bar.set_description(self._phase, refresh=False)
        bar.set_postfix_str(f"Y0={records[-1, -1]:.6g}{self.note}", refresh=False)
        bar.update(len(records))
        names = trainer.algorithm.names_of_losses(trainer.algorithm.plan)
        for step, (*losses, y0) in enumerate(records.tolist(), first + 1):
            named = dict(zip(names, losses, strict=True))
            for callback in self._callbacks:
                callback(Progress(step, trainer.steps, y0, {"loss": sum(losses), **named}))


class TensorBoard:
    """A callback that writes Y0 and the losses as scalars under `log_dir`, every so many steps."""

    def __init__(self, log_dir: str | os.PathLike[str], every: int = 10) -> None:
        if importlib.util.find_spec("tensorboard") is None:
            raise ImportError("The TensorBoard callback needs `pip install tensorboard`.")
        self.log_dir = os.fspath(log_dir)
        self.every = checks.integer("every", every)
        self._writer: Any = None

    def __call__(self, progress: Progress) -> None:
        is_last = progress.step == progress.steps
        if progress.step % self.every and not is_last:
            return
        if self._writer is None:
            self._writer = tf.summary.create_file_writer(self.log_dir, flush_millis=2000)
        with self._writer.as_default(step=progress.step):
            for name, value in {"y0": progress.y0, **progress.losses}.items():
                tf.summary.scalar(name, value)
        if is_last:
            self._writer.close()
            self._writer = None
