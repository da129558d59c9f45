"""One callable of the user's: probed once, and then given its arguments by name."""

from __future__ import annotations

import contextlib
import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from tdkeras.equation.point import Point
from tdkeras.support import checks, stored_functions

PENALTY = (
    " For a constraint at the horizon, write a steep penalty in `terminal`, such as "
    "1e3 * tf.reduce_sum((x - target) ** 2, axis=1)."
)

Shape = tuple[int | None, ...]
Arguments = dict[str, Any]


class UserFunction:
    """A user's callable whose shape has been checked, and that works in either float type.

    It is called with whole states. The user's function gets x alone, and by keyword whatever else
    it names. Without an action, a trial one stands in.

    Args:
        name: the argument it came as, for messages.
        function: the callable.
        samples: a batch for each positional argument, in order. The first row is at the start.
        shapes: the shapes allowed for one row of the result; `None` is any length.
        parameters: the names of the columns that follow x. A vector result gets zeros for them.
        extras: a batch for each further keyword that it may name. A parameter's name hides one.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        samples: Mapping[str, np.ndarray],
        shapes: Sequence[Shape],
        parameters: Sequence[str] = (),
        extras: Arguments | None = None,
    ) -> None:
        # Inside a tf.function of the user's own, XLA would recompile on every call.
        self._function: Any = getattr(function, "python_function", function)
        self._label = f"`{name}({', '.join(samples)})`"
        self._positional = list(samples)
        self._dim = samples["x"].shape[1] - len(parameters)
        self._columns = {name: self._dim + i for i, name in enumerate(parameters)}
        given_extras = extras or {}
        extras = {name: rows for name, rows in given_extras.items() if name not in parameters}
        self._keywords = self._check_signature(list(parameters), list(extras))
        self._trial: Any = extras.get("action")
        self._order = [*samples, *(name for name in given_extras if name != "action")]
        arguments = self._bound({**samples, **extras})
        self._clipping: dict[tf.DType, Callable[..., tf.Tensor]] = {}
        self._dtypes = self._working_dtypes(arguments)
        if self._looks_up:
            self._example = arguments
            with contextlib.suppress(stored_functions.NotFreezableError):
                self._clipping = {dtype: self._copy(arguments, dtype) for dtype in self._dtypes}
        result, rows = self._raw_result(arguments), len(samples["x"])
        # A callable such as `lambda x: 1.0` gives one value for all rows, without a batch axis.
        is_batched = result.shape[:1] == (rows,)
        self._constant = None if is_batched or self._read else result
        self.row_shape = self._row_shape(result, rows, shapes)
        is_finite = np.isfinite(result).reshape(len(result) if is_batched else 1, -1)
        # u, z and a change are only guesses here, and g need not be finite at the start itself.
        if not (
            is_finite[0].all()
            if "t" in samples and not {"u", "change"} & set(samples)
            else is_finite.any()
        ):
            raise ValueError(
                f"{self._label} gives NaN or infinity at the start; it must be finite."
                + PENALTY * (name == "terminal")
            )
        if self._constant is None:
            self._check_rows_are_independent(arguments, result)

    def __call__(self, *positional: tf.Tensor, **named: tf.Tensor) -> tf.Tensor:
        given = dict(zip(self._order, positional, strict=False), **named)
        result = self.unpadded(**given)
        if self.row_shape and (padding := given["x"].shape[1] - self._dim):
            return tf.pad(result, [[0, 0], [0, padding], [0, 0]][: 1 + len(self.row_shape)])
        return result

    def at(self, point: Point, *positional: tf.Tensor, **named: tf.Tensor) -> tf.Tensor:
        return self(point.t, point.x, *positional, action=point.action, **named)

    def trying(self, actions: np.ndarray | None) -> UserFunction:
        """The same, with the first of these as its trial action."""
        twin = copy.copy(self)
        twin._trial = actions
        return twin

    def unpadded(self, /, **given: tf.Tensor) -> tf.Tensor:
        """Without the zeros for the parameters, which can double a matrix."""
        state = given["x"]
        if self._constant is not None:
            shape = [state.shape[0] or tf.shape(state)[0], *self.row_shape]
            return tf.broadcast_to(tf.constant(self._constant, state.dtype), shape)
        working = state.dtype if state.dtype in self._dtypes else self._dtypes[0]
        arguments = {name: tf.cast(a, working) for name, a in self._bound(given).items()}
        return tf.cast(self._call(arguments, working), state.dtype)

    def check_tables(self, point: Point) -> None:
        """Refuses one that ends short of these states, which paths have reached."""
        if not self._clipping:
            return
        dtype, raw = self._dtypes[0], copy.copy(self)
        rows = {
            name: np.resize(a, (len(point.x), *a.shape[1:])) for name, a in self._example.items()
        }
        given = {name: tf.constant(a, dtype) for name, a in rows.items()}
        raw._clipping = {}
        try:
            raw.unpadded(**given | {"t": tf.cast(point.t, dtype), "x": tf.cast(point.x, dtype)})
        except tf.errors.InvalidArgumentError as error:
            raise ValueError(
                f"{self._label} looks up an entry that its table lacks, where paths go: "
                f"{error.message.split('}}')[-1].split('[Op')[0].strip()}."
            ) from None

    def reads(self, name: str) -> bool:
        """Whether the result can depend on the argument of this name."""
        return name in self._read and name not in self._columns

    def has_slope_in(self, name: str) -> bool:
        """False also if the argument is only compared, or made an index."""
        return self.reads(name) and name in self._sloped

    @property
    def is_zero(self) -> bool:
        return self._constant is not None and not self._constant.any()

    def _bound(self, given: Arguments) -> Arguments:
        """The user's own arguments, by name, from those with a whole state."""
        state = given["x"]
        own = {name: given[name] for name in self._positional}
        if state.shape[1] > self._dim:
            own["x"] = state[:, : self._dim]
        for name in self._keywords:
            if name in self._columns:
                own[name] = state[:, self._columns[name]]
            elif not isinstance(given.get(name, ()), tuple):
                own[name] = given[name][:, : self._dim] if name == "move" else given[name]
            else:
                own[name] = tf.zeros_like(state[:, :1]) + tf.constant(self._trial[0], state.dtype)
        return own

    def _copy(self, arguments: Arguments, dtype: tf.DType) -> Callable[..., tf.Tensor]:
        """One that takes the nearest entry of a table.

        Probes, and jumps of no weight, go to states that X cannot reach, where a table may end.
        """
        specs = [tf.TensorSpec([None, *a.shape[1:]], dtype) for a in arguments.values()]

        def call(*tensors: tf.Tensor) -> tf.Tensor:
            return self._call(dict(zip(arguments, tensors, strict=True)), dtype)

        return stored_functions.thaw(stored_functions.freeze(call, specs))

    def _call(self, arguments: Arguments, dtype: tf.DType) -> tf.Tensor:
        if self._clipping:
            return self._clipping[dtype](*arguments.values())
        keywords = {name: arguments[name] for name in self._keywords}
        result = self._function(*(arguments[name] for name in self._positional), **keywords)
        return tf.convert_to_tensor(result, dtype_hint=dtype)

    def _check_signature(self, parameters: list[str], extras: list[str]) -> list[str]:
        """Returns those keywords that the function names."""
        if not callable(self._function):
            raise TypeError(
                f"{self._label} must be callable, got {checks.describe(self._function)}."
            )
        try:
            signature = inspect.signature(self._function)
        except ValueError:  # built-ins have no signature; tracing will tell
            return []
        given = signature.parameters
        takes_all = any(each.kind is each.VAR_KEYWORD for each in given.values())
        names = [name for name in parameters if name in given or takes_all]
        names += [name for name in extras if name in given]
        try:
            signature.bind(*self._positional, **dict.fromkeys(names))
        except TypeError:
            known = f" and any of the `parameters` ({', '.join(parameters)})" * bool(parameters)
            known += "".join(f", and may name `{name}`" for name in extras)
            raise TypeError(
                f"{self._label} must take these {len(self._positional)} argument(s){known}, "
                f"but the function given takes {signature}."
            ) from None
        return names

    def _trace(self, arguments: Arguments, dtype: tf.DType) -> tuple[set[str], set[str]]:
        """The arguments that the function's result depends on, and those it has a slope in."""

        def call(*tensors: tf.Tensor) -> tf.Tensor:
            return self._call(dict(zip(arguments, tensors, strict=True)), dtype)

        specs = [tf.TensorSpec(argument.shape, dtype) for argument in arguments.values()]
        graph = tf.function(call, autograph=False).get_concrete_function(*specs).graph
        gathers = [op for op in graph.get_operations() if op.type.startswith("Gather")]
        self._looks_up = not graph.variables and any(
            op.inputs[1].op.type != "Const" for op in gathers
        )

        def reached(passes: Callable[[tf.Tensor], bool]) -> set[str]:
            pending, used = [tensor.op for tensor in graph.outputs], set()
            while pending:
                if (op := pending.pop()) not in used:
                    used.add(op)
                    pending += [tensor.op for tensor in op.inputs if passes(tensor)]
            return {name for name, a in zip(arguments, graph.inputs, strict=False) if a.op in used}

        return reached(lambda _: True), reached(
            lambda tensor: not (tensor.dtype.is_bool or tensor.dtype.is_integer)
        )

    def _working_dtypes(self, arguments: Arguments) -> list[tf.DType]:
        """A callable that closes over float64 tensors only works in float64, and the reverse."""
        working, errors = [], []
        for dtype in (tf.float64, tf.float32):
            try:
                self._read, self._sloped = self._trace(arguments, dtype)
                working.append(dtype)
            except Exception as error:  # the user's code may raise anything
                errors.append(error)
        if working:
            return working
        shapes = ", ".join(
            str(["batch", *a.shape[1:]]).replace("'", "") for a in arguments.values()
        )
        reason = str(errors[-1]).strip().splitlines() or [""]
        raise TypeError(
            f"{self._label} failed on symbolic tensors of shape {shapes}. Use TensorFlow "
            "operations (tf.exp, tf.maximum, tf.where), not NumPy, `math` or a Python `if`. "
            f"It raised {type(errors[-1]).__name__}: {reason[0]}"
        ) from errors[-1]

    def _raw_result(self, arguments: Arguments) -> np.ndarray:
        dtype = self._dtypes[0]
        try:
            result = self._call({n: tf.constant(a, dtype) for n, a in arguments.items()}, dtype)
        except Exception as error:
            raise ValueError(
                f"{self._label} failed on a batch of {len(arguments['x'])} rows; it must work for "
                f"any number. It raised {type(error).__name__}: {error}"
            ) from error
        return np.asarray(tf.cast(result, tf.float64))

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

    def _check_rows_are_independent(self, arguments: Arguments, whole: np.ndarray) -> None:
        part = self._raw_result({name: rows[1:4] for name, rows in arguments.items()})
        slack = 1e-5 * np.abs(whole[np.isfinite(whole)]).max()
        if part.shape != whole[1:4].shape or not np.allclose(
            part, whole[1:4], rtol=1e-4, atol=slack, equal_nan=True
        ):
            raise ValueError(
                f"{self._label} gives a row a result that depends on the other rows, or is random. "
                "Reduce with axis=1, and do not let [batch, 1] broadcast against [batch]."
            )


def _spell(shape: Shape, rows: int) -> str:
    names = {rows: "batch", None: "m"}
    return "[" + ", ".join(names.get(size, str(size)) for size in shape) + "]"
