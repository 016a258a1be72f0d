"""Opening the pickles of earlier releases, whose fields differ from today's.

They also name `_io.scan.Frame`, `_settings._UsualCount`, `_solver.Solver`, `_result.Result`, `SentFrame` and
`SliceCalibration` in `_pipeline.sharing`, `_pipeline.pooling.Pooled` and `_calibration.evolution.Contrast`. So those
must stay where they are.
"""

import sys
from typing import Any

# Release 0.2 had `Options` and `FileReport` in these modules. The package itself has both names.
sys.modules.update(dict.fromkeys(("fastsb._pipeline.options", "fastsb._pipeline.report"), sys.modules["fastsb"]))


def restore_settings(settings: Any, state: dict[str, Any]) -> None:
    """Fields that a release lacked get their defaults, and the count of 0.2 that left the length open becomes None."""
    settings.__init__(**state)


def restore_frame(frame: Any, state: dict[str, Any]) -> None:
    """Release 0.2 called the grid `_grid`."""
    vars(frame).update({"grid" if name == "_grid" else name: value for name, value in state.items()})
