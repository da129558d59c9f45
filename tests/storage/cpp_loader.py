"""Runs a SavedModel in the C++ loader and session that TF Serving wraps, with XLA turned off.

Usage: cpp_loader.py [VERSION_DIR INPUTS.npz OUTPUTS.npz]... It imports no tdkeras. Linux only.
Outputs are named SIGNATURE.OUTPUT, and the message of a refused request SIGNATURE.error.
"""

import ctypes
import functools
import sys
from ctypes import c_char_p, c_int, c_int64, c_size_t, c_void_p
from pathlib import Path

import numpy as np
import tensorflow as tf
from tensorflow.core.protobuf import saved_model_pb2

library = ctypes.CDLL(str(Path(tf.__file__).parent / "libtensorflow_cc.so.2"))


class Port(ctypes.Structure):
    _fields_ = [("operation", c_void_p), ("index", c_int)]


def call(name, result, *arguments):
    function = getattr(library, name)
    function.restype = result
    value = function(*arguments)
    return c_void_p(value) if result is c_void_p else value


def error_of(status):
    return call("TF_Message", c_char_p, status).decode()


def to_tensor(array):
    shape = (c_int64 * array.ndim)(*array.shape)
    kind = tf.as_dtype(array.dtype).as_datatype_enum
    tensor = call("TF_AllocateTensor", c_void_p, kind, shape, array.ndim, c_size_t(array.nbytes))
    ctypes.memmove(call("TF_TensorData", c_void_p, tensor), array.tobytes(), array.nbytes)
    return tensor


def to_array(tensor):
    shape = [call("TF_Dim", c_int64, tensor, i) for i in range(call("TF_NumDims", c_int, tensor))]
    data = ctypes.string_at(
        call("TF_TensorData", c_void_p, tensor), call("TF_TensorByteSize", c_size_t, tensor)
    )
    return np.frombuffer(
        data, tf.as_dtype(call("TF_TensorType", c_int, tensor)).as_numpy_dtype
    ).reshape(shape)


@functools.cache
def load(folder):
    status, graph, options = (
        call(f"TF_New{kind}", c_void_p) for kind in ("Status", "Graph", "SessionOptions")
    )
    tags = (c_char_p * 1)(b"serve")
    session = call(
        "TF_LoadSessionFromSavedModel",
        c_void_p,
        options,
        None,
        folder.encode(),
        tags,
        1,
        graph,
        None,
        status,
    )
    if error_of(status):
        sys.exit(error_of(status))
    return session, graph, status


def answer(folder, inputs_path, outputs_path):
    session, graph, status = load(folder)

    def ports(infos):
        names = [info.name.split(":") for info in infos]
        found = [
            Port(call("TF_GraphOperationByName", c_void_p, graph, op.encode()), int(i))
            for op, i in names
        ]
        return (Port * len(found))(*found)

    model = saved_model_pb2.SavedModel.FromString((Path(folder) / "saved_model.pb").read_bytes())
    inputs, outputs = np.load(inputs_path), {}
    for name in ("serving_default", "value"):
        signature = model.meta_graphs[0].signature_def[name]
        keys = sorted(signature.outputs)
        feeds, fetched = (
            (c_void_p * len(inputs))(*(to_tensor(inputs[key]) for key in inputs)),
            (c_void_p * len(keys))(),
        )
        call(
            "TF_SessionRun",
            None,
            session,
            None,
            ports(signature.inputs[key] for key in inputs),
            feeds,
            len(inputs),
            ports(signature.outputs[key] for key in keys),
            fetched,
            len(keys),
            None,
            0,
            None,
            status,
        )
        if error_of(status):
            outputs[f"{name}.error"] = error_of(status)
            continue
        outputs |= {
            f"{name}.{key}": to_array(c_void_p(p)) for key, p in zip(keys, fetched, strict=True)
        }
    np.savez(outputs_path, **outputs)


if __name__ == "__main__":
    call("_ZN10tensorflow21DisableXlaCompilationEv", None)
    for first in range(1, len(sys.argv), 3):
        answer(*sys.argv[first : first + 3])
