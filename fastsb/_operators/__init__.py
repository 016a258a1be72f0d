"""The encodings, the system matrix and its preconditioner, which set up buffers and plans for the kernels.

How the hot path is laid out:

- An image is (frames * sets, rows, pitch) for slices, volumes and series alike. Axes that need no FFT come first, and
  rows are padded to whole vectors. The padding must stay zero, since it enters the sums.
- Kernels use the explicit 64-byte vectors of `_kernels/simd.py`, so nothing depends on LLVM's auto-vectoriser. They
  are compiled without Numba's runtime, so one that allocates fails to compile.
- Every FFT is a cached pyFFTW plan for a few rows, which the kernels call between their other passes.
- A `@shared` kernel runs in parts on a `Team` that waits on a mailbox. Numba's threading layers either abort under
  concurrent use or break after `fork`.
- Each thread keeps to its rows, from clearing a buffer to its last use: where cores share no cache, moving an image
  between them costs more than a pass over it. Only in a `@for_each` kernel, where it cannot change the result, does a
  thread that is done early take over another's rows or planes.
- Launches are few. After a kernel, Python's own code is out of the cache, and a NumPy call takes 5 to 20 µs. So
  whatever depends on the sampling alone is `remembered` with it.

How the work of the paper's Algorithm 1 is saved, with the same iterates:

- With a line mask, each few rows pass through all the coils while they are in cache; in 3D, planes do. Rows outside
  the maps are skipped.
- F^H R F is a circulant, so only the mask is shifted, once, and the loop has no shifts or scaling.
- A circulant whose length has a prime factor above 13 is applied exactly within a fast length of at least 2n - 1, or
  less where the maps reach less far.

With the cosine prior, the preconditioner of a long axis is only padded to the next fast length, and leaves out the
weak differences along the readout, so that rows stay apart. In single precision its Bregman variables are kept in 16
bits, to about 1e-5 of their thresholds.
"""
