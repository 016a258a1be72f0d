"""The one way from frames to an image; `stages.py` lists its steps.

- inputs (`inputs.py`): frames, maps and masks are checked against each other, once; nothing is copied.
- acquisition (`acquisition.py`): complex, finite samples and their `Sampling`, with any gradient delays corrected.
- calibration (`calibration.py`): the maps, given, shared or estimated. With the sampling they make a `Problem`, which
  a `Solver` keeps.
- start (`_method/start.py`): E^H y, the least-squares fit, and the units of the run.
- repair (`repair.py`, `_method/ghosts.py`): other maps are tried, each with a start of its own.
- plan (`_method/plan.py`): the settings and the scan's traits become frozen numbers and a stopping rule.
- solve (`_method/solve.py`): Algorithm 1, in `_method/bregman.py`, which sees only the plan.
- audit (`_method/audit.py`): the image's misfit, and one warning if the run failed or does not explain its data.

What differs from a Cartesian scan lives behind `Sampling`; a trajectory of distinct grid points gets a Cartesian one.
Each stage calls `announce` in `_runtime/progress.py`. The command's bar listens there, and a listener cancels a run
by raising. The user's callback sees only the iterations of the last pass.
"""
