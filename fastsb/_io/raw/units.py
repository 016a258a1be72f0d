"""What a raw file's header says about the unit of its trajectory, which ISMRMRD leaves open."""

import numpy as np

from fastsb._checks.trajectory_units import Space
from fastsb._io.raw.header import Header


def image_space(header: Header) -> Space:
    """The encoded x is often the samples of a readout, and y the number of shots. The reconstructed sizes are safer."""
    fov = np.where(header.recon_fov, header.recon_fov, header.encoded_fov).astype(float)
    oversampling = header.oversampling(0)
    x = header.recon[0] or round(header.encoded[0] / oversampling)
    y = header.recon[1] or (round(x * fov[1] / fov[0]) if fov[:2].all() else x)
    resolved = min(header.encoded[0] / oversampling / x, 1.0) if x and header.encoded[0] else 1.0
    z = max(header.encoded[2], header.recon[2])
    if header.encoded[2] > 1:  # slab oversampling is reconstructed, and cropped afterwards
        z, fov[2] = header.encoded[2], header.encoded_fov[2] or fov[2]
    return Space(np.array([z, y, x]), fov[::-1], np.array([z, y * resolved, x * resolved]), oversampling)
