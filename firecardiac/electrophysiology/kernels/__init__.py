"""The stored diffusion matrices, and the C kernels that apply them."""
