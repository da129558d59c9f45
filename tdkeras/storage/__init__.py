"""Saved solutions, exports for TF Serving, and all that only older formats need.

It may import `dynamics` and the folders below it.
"""
