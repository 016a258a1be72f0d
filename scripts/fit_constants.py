"""Fit the constants of fastsb/_method/constants.py to fully sampled scans, and print them ready to paste.

Each scan is undersampled in many ways. The search lowers the mean of log(error) + cost * log(iterations + 8), with a
penalty on cases that get worse. Some scans are held out of it: keep the new constants only if those gain too.

    python scripts/fit_constants.py                                the laws of slices, on simulated scans
    python scripts/fit_constants.py a.h5 b.h5 c.h5 --hold-out 1    on your own scans
    python scripts/fit_constants.py cine*.h5 --kind series --fit mu.typical lam_time
    python scripts/fit_constants.py --kind denoiser --denoiser my_module:denoise
    python scripts/fit_constants.py --fit momentum own_share       scalars, which all kinds share
"""

import argparse
import contextlib
import importlib
import math
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import training
from scans import Array

import fastsb
from fastsb._method import constants
from fastsb._method.constants import Constants, Laws, PowerLaw

KINDS = tuple(name for name in Constants._fields if isinstance(getattr(constants.FITTED, name), Laws))
SCALARS = tuple(name for name in Constants._fields if name not in KINDS)
_SHARES = ("fit_settled", "folded_fit_settled", "momentum", "feedback_memory", "own_share", "coil_loss")  # under 1
_SET_UP = 8  # its time, in iterations
_TOLERATED, _PENALTY = 0.02, 3.0  # a case's log error may rise by the first; beyond it, it counts so many times more
_FIRST_STEP, _LAST_STEP = 0.4, 0.04
_WARNING_COST = 0.2  # in log error


class Outcome(NamedTuple):
    """For each case."""

    errors: Array
    iterations: Array
    warned: Array


def parameter_names(kind: str, wanted: list[str]) -> list[str]:
    """Scalars and `law.field`, from those, whole laws, "laws" and "scalars". Only a series has time."""
    laws = [law for law in Laws._fields if kind == "series" or "time" not in law]
    fields = [field for field in PowerLaw._fields if kind == "series" or field != "change"]
    groups = {law: [f"{law}.{field}" for field in fields] for law in laws}
    groups["laws"] = [name for law in laws for name in groups[law]]
    groups["scalars"] = [name for name in SCALARS if name != "wavelet_mu"]
    groups |= {name: [name] for name in (*groups["laws"], *SCALARS)}
    if unknown := [name for name in wanted if name not in groups]:
        raise ValueError(
            f"--fit takes laws, scalars, one of {', '.join((*laws, *SCALARS))}, or a law's field "
            f"({', '.join(fields)}) as in mu.noise; got {', '.join(unknown)}"
        )
    names = dict.fromkeys(name for group in wanted for name in groups[group])
    return sorted(names, key=lambda name: "." in name and not name.endswith(".typical"))  # exponents matter less


def moved(fitted: Constants, kind: str, name: str, step: float) -> Constants:
    """Factors move by their logarithm, shares by that of their odds, and exponents by half the step."""
    changes: dict[str, Any]
    if name in SCALARS:
        value = getattr(fitted, name)
        grown = (value or 0.01) * math.exp(step)
        changes = {name: round(grown / (grown + 1 - min(value, 0.99)) if name in _SHARES else grown, 4)}
        return fitted._replace(**changes)
    law_name, field = name.split(".")
    laws = getattr(fitted, kind)
    law = getattr(laws, law_name)
    value = law.typical * math.exp(step) if field == "typical" else round(getattr(law, field) + step / 2, 3)
    changes = {kind: laws._replace(**{law_name: law._replace(**{field: float(f"{value:.3g}")})})}
    return fitted._replace(**changes)


@contextlib.contextmanager
def in_force(fitted: Constants) -> Iterator[None]:
    before, constants.FITTED = constants.FITTED, fitted
    try:
        yield
    finally:
        constants.FITTED = before


def local_wiener(image: Array, sigma: float) -> Array:
    """The denoiser that stands in if none is named."""
    mean = scipy.ndimage.uniform_filter(image, 3)
    variance = scipy.ndimage.uniform_filter(abs(image - mean) ** 2, 3)
    return np.asarray(mean + (image - mean) * variance / (variance + sigma**2))


def evaluate(fitted: Constants, cases: list[training.Case], options: dict[str, Any]) -> Outcome:
    rows = []
    for case in cases:
        with in_force(fitted), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", fastsb.FastsbWarning)
            if len(case.kspace) > 1:
                result = fastsb.reconstruct_series(case.kspace, case.maps, **options)
            else:
                result = fastsb.reconstruct(case.kspace[0], case.maps, **options)
        error = fastsb.nrmse(result.image.reshape(case.truth.shape), case.truth, series=True)
        rows.append((error, len(result.data_residuals), bool(caught)))
    return Outcome(*np.array(rows).T)


def loss(outcome: Outcome, start: Outcome, iteration_cost: float) -> float:
    """0 for the constants that the search starts from."""
    errors = np.log(outcome.errors / start.errors)
    times = np.log((outcome.iterations + _SET_UP) / (start.iterations + _SET_UP))
    worse = _PENALTY * np.maximum(errors - _TOLERATED, 0) + _WARNING_COST * (outcome.warned > start.warned)
    return float(np.mean(errors + iteration_cost * times + worse))


def search(loss_of: Callable[[Constants], float], kind: str, names: list[str], trials: int) -> Constants:
    """A compass search: a step that helps is lengthened, and one that does not is turned round and shortened."""
    best, lowest, steps = constants.FITTED, 0.0, dict.fromkeys(names, _FIRST_STEP)
    while steps:
        for name in list(steps):
            for step in (steps[name], -steps[name]):
                if not trials:
                    return best
                trials -= 1
                trial = moved(best, kind, name, step)
                if (value := loss_of(trial)) < lowest:
                    best, lowest, steps[name] = trial, value, 1.3 * step
                    print(f"loss {lowest:.4f} after {name}; {trials} trials left", file=sys.stderr, flush=True)
                    break
            else:
                steps[name] /= 2
                if abs(steps[name]) < _LAST_STEP:
                    del steps[name]
    return best


def as_source(fitted: Constants, kind: str, names: list[str]) -> str:
    """Laws in place of their block in constants.py, and scalars in place of their lines in `Constants`."""
    lines = [f"{name}: float = {getattr(fitted, name)}" for name in names if name in SCALARS]
    if len(lines) < len(names):
        lines.append(f"_{kind.upper()} = Laws(")
        for name, law in getattr(fitted, kind)._asdict().items():
            powers = "".join(f", {field}={power}" for field, power in list(law._asdict().items())[1:] if power)
            if law != Laws._field_defaults.get(name):
                lines.append(f"    {name}=PowerLaw({law.typical}{powers}),")
        lines.append(")")
    return "\n".join(lines)


def _row(title: str, before: Outcome, after: Outcome) -> str:
    ratios = after.errors / before.errors
    return (
        f"| {title} | {len(ratios)} | {np.exp(np.log(ratios).mean()):.3f} | {ratios.max():.3f} "
        f"| {before.iterations.mean():.1f} | {after.iterations.mean():.1f} | {after.warned.sum():.0f} |"
    )


def _solver_options(arguments: argparse.Namespace, names: list[str]) -> dict[str, Any]:
    options: dict[str, Any] = {"threads": arguments.threads}
    if "wavelet_mu" in names:
        if len(names) > 1:
            raise ValueError("wavelet_mu belongs to the wavelet prior, so fit it alone")
        options["settings"] = fastsb.Settings(prior="wavelet")
    if arguments.kind == "denoiser":
        options["denoiser"] = local_wiener
    if arguments.denoiser:
        module, _, function = arguments.denoiser.partition(":")
        if arguments.kind != "denoiser" or not function:
            raise ValueError("--denoiser takes MODULE:FUNCTION, and goes with --kind denoiser")
        sys.path.append(".")
        options["denoiser"] = getattr(importlib.import_module(module), function)
    return options


def fit(arguments: argparse.Namespace) -> None:
    kind, names = arguments.kind, parameter_names(arguments.kind, arguments.fit)
    options = _solver_options(arguments, names)
    scans = [training.from_file(path, kind, arguments.var, arguments.axes) for path in arguments.files]
    scans = scans or training.simulated(kind, arguments.side)
    held = max(len(scans) // 3, 1) if arguments.hold_out is None else arguments.hold_out
    if not 0 <= held < len(scans):
        raise ValueError(f"holding out {held} of {len(scans)} scans leaves none to fit; give more, or --hold-out 0")
    if arguments.trials < 1 or (arguments.samplings is not None and arguments.samplings < 1):
        raise ValueError("--trials and --samplings must be at least 1")
    cases = [list(training.cases(scan, arguments.samplings)) for scan in scans]
    fitting = [case for own in cases[: len(scans) - held] for case in own]
    start = evaluate(constants.FITTED, fitting, options)

    def loss_of(trial: Constants) -> float:
        return loss(evaluate(trial, fitting, options), start, arguments.iteration_cost)

    best = search(loss_of, kind, names, arguments.trials)
    print("| scan | cases | error, new over old | at worst | iterations, old | new | warnings |\n" + "|---" * 7 + "|")
    for number, (scan, own) in enumerate(zip(scans, cases, strict=True)):
        role = "fitted" if number < len(scans) - held else "held out"
        print(_row(f"{role}: {scan.name}", evaluate(constants.FITTED, own, options), evaluate(best, own, options)))
    print(f"\n{as_source(best, kind, names)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("files", nargs="*", type=Path, help="fully sampled scans; the middle frame of each, or all for a series")
    add("--var", help="as for fastsb recon")
    add("--axes", help="as for fastsb recon")
    add("--kind", choices=KINDS, default="slice", help="of run, each of which has its own laws (default: slice)")
    add("--fit", nargs="+", default=["laws"], metavar="NAME", help="laws (the default), scalars, or as in mu, mu.noise")
    add("--denoiser", metavar="MODULE:FUNCTION", help="for --kind denoiser (default: a local Wiener filter)")
    add("--hold-out", type=int, metavar="N", help="the last N scans are only reported on (default: a third)")
    add("--iteration-cost", type=float, default=0.12, metavar="COST", help="of log(iterations + 8) (default: 0.12)")
    add("--trials", type=int, default=300, metavar="N", help="the most passes over the cases (default: 300)")
    add("--samplings", type=int, metavar="N", help="use only the first N ways to undersample")
    add("--side", type=int, default=128, metavar="N", help="of the simulated scans, and twice that of volumes")
    add("--threads", type=int)
    try:
        fit(parser.parse_args())
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
