"""Matrix products that read the tensor in place, on BLAS or on compiled code."""
