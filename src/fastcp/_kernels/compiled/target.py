"""The instruction set of the code that this process loads or compiles, and its vector sizes."""

from .toolchain.loader import current_target
from .toolchain.targets import llvm_triple

TARGET = current_target()
TRIPLE = llvm_triple(TARGET)
# The bytes in a vector register, and the number of such registers.
VECTOR_BYTES = TARGET.vector_bytes
REGISTERS = TARGET.registers
