"""What exists only to open format 1: its default network, and the fit that its checkpoints lack.

None of this may change what it computes. Importing it registers that network with Keras.
"""

from tdkeras.storage.format_1.checkpoint import check_refitted, refitted_model
from tdkeras.storage.format_1.network import ValueNetwork

__all__ = ["ValueNetwork", "check_refitted", "refitted_model"]
