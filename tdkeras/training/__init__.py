"""The loop and its compiled step, with replicas, checkpoints and callbacks.

It may import `methods` and the folders below it.
"""
