"""The state X: its time grid, one step, paths of each kind, and the TD target.

It may import `equation` and the folders below it.
"""
