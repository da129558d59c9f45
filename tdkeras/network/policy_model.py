"""The policy of a solution, as a Keras model."""

from __future__ import annotations

from typing import Any

import keras
import tensorflow as tf

from tdkeras.network.models import FieldNetwork, SolutionModel


@keras.saving.register_keras_serializable(package="tdkeras")
class PolicyModel(keras.Model):
    """`action = model((t, x))`, `[n, k]`, from the inputs and the weights of a solution's model."""

    def __init__(self, solution: SolutionModel, **kwargs: Any) -> None:
        super().__init__(dtype=solution.dtype, trainable=solution.trainable, **kwargs)
        self.solution = solution
        self.built = True

    def call(self, inputs: tuple[Any, ...]) -> tf.Tensor:
        return self.solution.policy_at(*self.solution.points(inputs))

    def export(
        self,
        filepath: Any,
        format: str = "tf_saved_model",
        verbose: bool | None = None,
        input_signature: Any = None,
        **kwargs: Any,
    ) -> None:
        """Keras's own export, which could not otherwise tell the shapes of the inputs."""
        signature = input_signature or self.solution.signature
        super().export(filepath, format, verbose, signature, **kwargs)

    def compute_output_shape(self, input_shape: Any) -> tuple[int | None, int]:
        assert self.solution.policy_head
        return input_shape[1][0], len(self.solution.policy_head.low)

    def get_config(self) -> dict[str, Any]:
        return {"solution": self.solution.get_config(), "name": self.name}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> PolicyModel:
        return cls(FieldNetwork.from_config(config["solution"]), name=config["name"])

    def get_build_config(self) -> None:
        """None: the constructor builds every layer."""
