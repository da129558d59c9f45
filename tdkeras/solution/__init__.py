"""What `solve` returns: a solution that is evaluated, verified, calibrated, saved and exported.

It may import `verification`, `storage` and the folders below them.
"""

from tdkeras.solution.calibration import Calibration
from tdkeras.solution.solution import ExtrapolationWarning, Solution, load

__all__ = ["Calibration", "ExtrapolationWarning", "Solution", "load"]
