"""The `tdkeras` command: its flags, its commands and the files that they read.

It may import everything else, but `entry` and `usage` must not load TensorFlow.
"""

from tdkeras.cli.entry import main

__all__ = ["main"]
