"""How wrong a network is, without an exact solution: the estimate and its report.

It may import `dynamics` and the folders below it.
"""
