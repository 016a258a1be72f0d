"""The one way from frames to an image.

1. `planner.py` divides a scan into groups of frames that are solved together, and says which share their maps.
2. `runner.py` runs the groups, on threads or on an executor. For each, it calls `run_stages` in `stages.py`.
3. `inputs.py` checks the frames, maps, masks and weights against each other. Nothing is copied.
4. `acquisition.py` makes the samples complex, and finds their `Sampling`: Cartesian, or along a trajectory.
5. `model.py` adds the maps, and makes the least-squares fit.
6. `candidates.py` proposes repairs, and keeps those that predict held-out samples better.
7. `_method/solve.py` chooses the weights of the regularisers, and runs Split Bregman.
8. `_method/audit.py` gives one warning if the image does not explain its data.

Each stage calls `announce` in `_runtime/progress.py`. The command's bar listens there, and a listener cancels a run
by raising. The user's callback sees only the iterations of the final solve.
"""
