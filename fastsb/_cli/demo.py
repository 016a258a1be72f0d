"""fastsb demo"""

import argparse
import itertools
from pathlib import Path

from fastsb._cli.console import Console
from fastsb._cli.warm_up import fill_cache
from fastsb._io.pictures import side_by_side
from fastsb._io.save import check_target
from fastsb._metrics import nrmse
from fastsb._pipeline.comparison import zero_filled
from fastsb._reconstruct import reconstruct
from fastsb._runtime.atomic import whole_file
from fastsb._simulation.masks import sampling_mask
from fastsb._simulation.objects import simulate_kspace, simulate_maps, simulate_object

_SIDE, _COILS, _ACCELERATION, _NOISE = 256, 12, 4, 0.015


def _free_name() -> Path:
    names = (Path("fastsb-demo" + f"-{number}" * (number > 1) + ".png") for number in itertools.count(1))
    return next(name for name in names if not name.exists())


def run(arguments: argparse.Namespace) -> int:
    output = Path(arguments.output) if arguments.output else _free_name()
    if output.suffix.lower() != ".png":
        raise ValueError(f"the demo's picture must be a .png file, not {output}")
    check_target(output, (), arguments.force)
    console, grid = Console(), (_SIDE, _SIDE)
    console.say(f"simulating a {_SIDE} x {_SIDE} head scan: {_COILS} coils, noise, 1 line in {_ACCELERATION} kept")
    truth = simulate_object(grid)
    kspace = simulate_kspace(truth, simulate_maps(grid, _COILS), noise=_NOISE) * sampling_mask(grid, _ACCELERATION)
    with console.running():
        reconstruct(kspace, threads=arguments.threads)  # the first call loads the kernels and plans the FFTs
        result = reconstruct(kspace, threads=arguments.threads)

    start = zero_filled(kspace, result.maps)
    console.say(f"error (NRMSE): {nrmse(result.image, truth):.3f}, against {nrmse(start, truth):.3f} zero-filled")
    console.say(
        f"time: {1e3 * result.timings['total']:.0f} ms, of which {1e3 * result.timings['maps']:.0f} ms for the maps"
    )
    with whole_file(output) as partial:
        side_by_side({"Truth": truth, "Zero-filled": start, "fastsb": result.image}).save(partial, "PNG")
    console.say(f"picture: {output}")
    with console.running():
        fill_cache()
    return 0
