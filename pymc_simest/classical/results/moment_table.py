"""What a fit by simulated moments keeps of them: data against model, and their influence."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

COLUMNS = ("data", "gap", "std_error", "gap_error")


@dataclass(frozen=True, eq=False)
class MomentTable:
    """Arrays with a last axis over the moments, which are means over the units.

    Attributes
    ----------
    data, gap : ndarray
        The data's moments, and those less the model's.
    std_error, gap_error : ndarray
        The standard error of that difference at the true parameters, and at the estimates.
    sensitivity : ndarray
        The derivative of each of the fit's elements in each of the data's moments.
    """

    names: tuple[str, ...]
    data: np.ndarray
    gap: np.ndarray
    std_error: np.ndarray
    gap_error: np.ndarray
    sensitivity: np.ndarray

    def frame(self) -> pd.DataFrame:
        """Return the table that users read."""
        # A moment that some parameter fits exactly has no gap to judge.
        error = np.where(self.gap_error > 1e-3 * self.std_error, self.gap_error, np.nan)
        columns = {"data": self.data, "model": self.data - self.gap, "gap": self.gap}
        columns |= {"std_error": self.std_error, "z": self.gap / error}
        return pd.DataFrame(columns, pd.Index(self.names, name="moment"))
