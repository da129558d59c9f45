"""Lévy measures, the laws of their sizes, and their compensators.

It may import `support`.
"""
