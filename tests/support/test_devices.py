import configparser
import os
import subprocess
import sys

import pytest
import tensorflow as tf

from tdkeras.support import devices
from tests.helpers import ROOT

tf32_is_on = tf.config.experimental.tensor_float_32_execution_enabled


@pytest.fixture(params=[True, False])
def users_setting(request):
    before = tf32_is_on()
    tf.config.experimental.enable_tensor_float_32_execution(request.param)
    yield request.param
    tf.config.experimental.enable_tensor_float_32_execution(before)


def test_the_users_setting_comes_back_after_an_error(users_setting):
    with pytest.raises(KeyError), devices.full_float32():
        with devices.full_float32():
            assert not tf32_is_on()
        assert not tf32_is_on()
        raise KeyError
    assert tf32_is_on() == users_setting


def test_scopes_may_close_in_any_order_as_those_of_threads_do(users_setting):
    first, second = devices.full_float32(), devices.full_float32()
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert not tf32_is_on()
    assert tf32_is_on() == users_setting


def test_xla_is_asked_for_full_precision_inside_a_scope(users_setting):
    def asks_for_it():
        square = tf.function(lambda x: x @ x, jit_compile=True, autograph=False)
        return "highest" in square.experimental_get_compiler_ir(tf.eye(4))("hlo")

    with devices.full_float32():
        assert asks_for_it()
    assert asks_for_it() != users_setting


def test_a_device_is_described(monkeypatch):
    assert devices.describe(tf.distribute.OneDeviceStrategy("CPU:0")) == "CPU"
    assert devices.describe(None)[:3] == tf.config.list_logical_devices()[-1].device_type
    monkeypatch.setattr(devices, "of_replicas", lambda _: ["/GPU:0", "/GPU:1", "/GPU:2"])
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda _: ["split", "whole"])
    monkeypatch.setattr(tf.config, "get_logical_device_configuration", {"split": [1, 1]}.get)
    monkeypatch.setattr(tf.config.experimental, "get_device_details", lambda c: {"device_name": c})
    assert devices.describe(None) == "2 × GPU (split), GPU (whole)"


def test_a_gpus_memory_is_taken_as_needed_unless_the_user_has_chosen(monkeypatch):
    def as_tensorflow_reads_it():
        code = f"import os; print(os.environ.get({name!r}))"
        return subprocess.check_output([sys.executable, "-c", code], text=True).strip()

    name = "TF_FORCE_GPU_ALLOW_GROWTH"
    assert as_tensorflow_reads_it() == os.environ.get(name, "true")  # since the import
    monkeypatch.setenv(name, "false")
    devices.take_memory_as_needed()
    assert as_tensorflow_reads_it() == "false"


def test_the_gpu_extra_is_the_same_tensorflow_with_cuda():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    extra = setup["options.extras_require"]["gpu"].strip()
    assert "[and-cuda]" in extra
    assert extra.replace("[and-cuda]", "") in setup["options"]["install_requires"].split()
