"""What is loaded only to compile a kernel: Numba's insides, and the primitives' LLVM code."""
