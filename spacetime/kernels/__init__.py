"""Arrays with time steps in SIMD lanes, and the compiled kernels that work on them."""
