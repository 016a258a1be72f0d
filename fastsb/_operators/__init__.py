"""The linear operators and regularisers, which set up buffers and plans for the kernels."""
