"""Checks on arguments, probes of users' callables, and atomic files.

It imports nothing else of tdkeras.
"""
