"""The same solvers on a CUDA device, by the kernels in kernels/."""
