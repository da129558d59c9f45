"""Probes the user's callables once, so that a mistake shows before training."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.support import checks

Shape = tuple[int | None, ...]


def states_near(start: np.ndarray) -> np.ndarray:
    """A small batch: `start`, then states a little further from zero, where roots stay real."""
    rows = 7 if len(start) != 7 else 11  # never d, so that a transposed result is caught
    shifts = np.random.default_rng(0).uniform(0.0, 0.3, (rows, len(start)))
    shifts[0] = 0.0
    return start + shifts * np.where(start == 0, 1.0, start)


def upstream(tensors: Sequence[tf.Tensor]) -> set[tf.Operation]:
    """The operations of a graph that these tensors depend on."""
    pending, seen = [tensor.op for tensor in tensors], set()
    while pending:
        if (op := pending.pop()) not in seen:
            seen.add(op)
            pending += [tensor.op for tensor in op.inputs]
    return seen


class UserFunction:
    """A user's callable whose shape has been checked, and that works in either float type.

    Args:
        name: the argument it came as, for messages.
        function: the callable.
        samples: a batch for each parameter, in order. The first row is at the start.
        shapes: the shapes allowed for one row of the result; `None` is any length.
        parameters: the names of the last columns of `x`. The callable gets x without them, and
            those that it names by keyword. A vector that it returns is filled up with zeros.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        samples: Mapping[str, np.ndarray],
        shapes: Sequence[Shape],
        parameters: Sequence[str] = (),
    ) -> None:
        # Inside a tf.function of the user's own, XLA would recompile on every call.
        self.function: Any = getattr(function, "python_function", function)
        self._label = f"`{name}({', '.join(samples)})`"
        self.names = self._check_signature(samples, parameters)
        self._padding = len(parameters)
        if parameters:
            self.function = _given_parameters(
                self.function, list(samples).index("x"), parameters, self.names
            )
        arguments = list(samples.values())
        self._dtypes = self._working_dtypes(arguments)
        result = self._raw_result(arguments)
        # A callable such as `lambda x: 1.0` gives one value for all rows, without a batch axis.
        is_batched = result.shape[:1] == (len(arguments[0]),)
        self._constant = None if is_batched or any(self._read) else result
        self.row_shape = self._row_shape(result, len(arguments[0]), shapes)
        is_finite = np.isfinite(result).reshape(len(result) if is_batched else 1, -1)
        # u and z are only guesses here, and g need not be finite at the start itself.
        if not (is_finite[0].all() if "t" in samples and "u" not in samples else is_finite.any()):
            raise ValueError(
                f"{self._label} gives NaN or infinity at the start; it must be finite."
            )
        if self._constant is None:
            self._check_rows_are_independent(arguments, result)

    @property
    def is_constant(self) -> bool:
        return self._constant is not None

    def __call__(self, *arguments: tf.Tensor) -> tf.Tensor:
        dtype = arguments[0].dtype
        if self._constant is not None:
            shape = [tf.shape(arguments[0])[0], *self.row_shape]
            result = tf.broadcast_to(tf.constant(self._constant, dtype), shape)
        else:
            working = dtype if dtype in self._dtypes else self._dtypes[0]
            result = self.function(*(tf.cast(argument, working) for argument in arguments))
            result = tf.cast(tf.convert_to_tensor(result), dtype)
        if self._padding and self.row_shape:
            return tf.pad(result, [[0, 0], [0, self._padding], [0, 0]][: 1 + len(self.row_shape)])
        return result

    def reads(self, place: int) -> bool:
        """Whether the result can depend on the argument in this place."""
        return self._read[place]

    def _check_signature(
        self, samples: Mapping[str, np.ndarray], parameters: Sequence[str]
    ) -> list[str]:
        """Returns the parameters that the function names."""
        if not callable(self.function):
            raise TypeError(
                f"{self._label} must be callable, got {checks.describe(self.function)}."
            )
        try:
            signature = inspect.signature(self.function)
        except ValueError:  # built-ins have no signature; tracing will tell
            return []
        given = signature.parameters
        takes_all = any(each.kind is each.VAR_KEYWORD for each in given.values())
        names = [name for name in parameters if name in given or takes_all]
        try:
            signature.bind(*samples, **dict.fromkeys(names))
        except TypeError:
            known = f" and any of the `parameters` ({', '.join(parameters)})" * bool(parameters)
            raise TypeError(
                f"{self._label} must take these {len(samples)} argument(s){known}, "
                f"but the function given takes {signature}."
            ) from None
        return names

    def _trace(self, arguments: list[np.ndarray], dtype: tf.DType) -> list[bool]:
        """Traces the function, and returns whether its result depends on each input."""

        def call(*tensors: tf.Tensor) -> tf.Tensor:
            return tf.convert_to_tensor(self.function(*tensors), dtype_hint=dtype)

        specs = [tf.TensorSpec(argument.shape, dtype) for argument in arguments]
        graph = tf.function(call, autograph=False).get_concrete_function(*specs).graph
        used = upstream(graph.outputs)
        return [tensor.op in used for tensor in graph.inputs[: len(specs)]]

    def _working_dtypes(self, arguments: list[np.ndarray]) -> list[tf.DType]:
        """A callable that closes over float64 tensors only works in float64, and the reverse."""
        working, errors = [], []
        for dtype in (tf.float64, tf.float32):
            try:
                self._read = self._trace(arguments, dtype)
                working.append(dtype)
            except Exception as error:  # the user's code may raise anything
                errors.append(error)
        if working:
            return working
        shapes = ", ".join(str(["batch", *a.shape[1:]]).replace("'", "") for a in arguments)
        reason = str(errors[-1]).strip().splitlines() or [""]
        raise TypeError(
            f"{self._label} failed on symbolic tensors of shape {shapes}. Use TensorFlow "
            "operations (tf.exp, tf.maximum, tf.where), not NumPy, `math` or a Python `if`. "
            f"It raised {type(errors[-1]).__name__}: {reason[0]}"
        ) from errors[-1]

    def _raw_result(self, arguments: list[np.ndarray]) -> np.ndarray:
        dtype = self._dtypes[0]
        try:
            result = self.function(*(tf.constant(argument, dtype) for argument in arguments))
        except Exception as error:
            raise ValueError(
                f"{self._label} failed on a batch of {len(arguments[0])} rows; it must work for "
                f"any number. It raised {type(error).__name__}: {error}"
            ) from error
        return np.asarray(tf.cast(tf.convert_to_tensor(result, dtype_hint=dtype), tf.float64))

    def _row_shape(self, result: np.ndarray, rows: int, shapes: Sequence[Shape]) -> tuple[int, ...]:
        if self._constant is not None and result.ndim == 0:
            return tuple(size or 1 for size in shapes[0])
        batched = result.shape if self._constant is None else (rows, *result.shape)
        for shape in shapes:
            if len(batched) == len(shape) + 1 and all(
                wanted in (None, size) for wanted, size in zip((rows, *shape), batched, strict=True)
            ):
                return batched[1:]
        wanted = " or ".join(_spell((rows, *shape), rows) for shape in shapes)
        fix = (
            "Take a column as x[:, 0] and reduce with axis=1."
            if shapes[0] == ()
            else "Give a value of shape [batch], such as t, a second axis with t[:, None]."
        )
        raise ValueError(
            f"{self._label} must return shape {wanted}, got {_spell(result.shape, rows)}. {fix}"
        )

    def _check_rows_are_independent(self, arguments: list[np.ndarray], whole: np.ndarray) -> None:
        part = self._raw_result([argument[1:4] for argument in arguments])
        slack = 1e-5 * np.abs(whole[np.isfinite(whole)]).max()
        if part.shape != whole[1:4].shape or not np.allclose(
            part, whole[1:4], rtol=1e-4, atol=slack, equal_nan=True
        ):
            raise ValueError(
                f"{self._label} gives a row a result that depends on the other rows, or is random. "
                "Reduce with axis=1, and do not let [batch, 1] broadcast against [batch]."
            )


def _given_parameters(
    function: Callable[..., Any], place: int, parameters: Sequence[str], names: Sequence[str]
) -> Callable[..., Any]:
    def call(*arguments: tf.Tensor) -> Any:
        state, count = arguments[place], len(parameters)
        values = {name: state[:, parameters.index(name) - count] for name in names}
        return function(*arguments[:place], state[:, :-count], *arguments[place + 1 :], **values)

    return call


def _spell(shape: Shape, rows: int) -> str:
    names = {rows: "batch", None: "m"}
    return "[" + ", ".join(names.get(size, str(size)) for size in shape) + "]"
