"""`PIDE` and its parts, as the user states them, and the fingerprint that recognises one.

It may import `network`, `levy` and `support`.
"""
