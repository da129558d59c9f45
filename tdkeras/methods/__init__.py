"""The two recipes, their losses and optimisers, and the survey before training.

It may import `verification`, `storage` and the folders below them.
"""
