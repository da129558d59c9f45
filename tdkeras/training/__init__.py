"""A run: its probes and when to stop, the traced loop, replicas and callbacks."""
