"""The Keras models and all that they store: inputs, domain, rules and users' functions.

It may import `support`, and knows no equation.
"""
