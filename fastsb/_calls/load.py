"""The public way from a file to a scan, whose frames can then be reconstructed one by one."""

from collections.abc import Sequence

from fastsb._io.load import load_for_maps
from fastsb._io.scan import Scan
from fastsb._pipeline.planner import with_origins
from fastsb._types import PathLike


def load(
    path: PathLike,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    coil_images: bool = False,
    uncentred: bool = False,
    shift: str | Sequence[int] | None = None,
    trajectory: PathLike | None = None,
    grid: Sequence[int] | None = None,
    voxel_size: Sequence[float] | None = None,
) -> Scan:
    """Open k-space from NumPy, MATLAB, BART, fastMRI, ISMRMRD, Siemens, Bruker or Philips, recognised by content.

    Parameters
    ----------
    variable
        Which array to read where the file holds several, such as "raw" or "scan.data".
    axes
        A name for each axis of a plain array, such as "coil,y,x" or "x,y,slice,coil". None infers them.
    coil_images
        The file holds coil images, to be transformed to k-space.
    uncentred
        The file's k-space has its zero frequency at index 0.
    shift
        The axes of the grid along which to move the image by half its field of view: "0,1", a sequence, or "all".
    trajectory
        The k-space positions of a non-Cartesian scan that does not hold them, as FILE or FILE:VARIABLE; or the
        Pulseq sequence of any scan.
    grid
        The image's size, for a scan with a trajectory. None takes it from the file, or from the trajectory's extent.
    voxel_size
        Millimetres for each axis of the grid, and then for the spacing of 2D slices. It claims no orientation.

    Returns
    -------
    Scan
        Its frames are read when they are asked for.

    Raises
    ------
    ValueError
        For a file that is damaged, unsupported or ambiguous; the message says what to do.

    Examples
    --------
    >>> np.save("scan.npy", fastsb.simulate_kspace(fastsb.simulate_object((64, 48)), fastsb.simulate_maps((64, 48), 4)))
    >>> fastsb.load("scan.npy")[0].kspace.shape
    (4, 64, 48)
    """
    scan = load_for_maps(path, None, variable, axes, coil_images, uncentred, shift, trajectory, grid, voxel_size)
    return with_origins(scan)
