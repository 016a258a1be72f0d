"""The encodings, the system matrix and its preconditioner, which set up buffers and plans for the kernels."""
