"""Deploying a solution to TF Serving. Run the scripts as `python -m export.NAME`."""
