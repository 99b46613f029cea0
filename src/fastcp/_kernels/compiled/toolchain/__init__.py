"""Building the kernel into a shared library, and loading it.

`build` has the `compiler` turn each of the `units` into an object file for each of the `targets`,
and has the `linker` join them. `files` names the results after their source. The `hook` runs the
build when the package is built, and the `loader` fills `functions` from the library.

The hook imports this package before any dependency is installed, so only `compiler` may import
one at the top of its file.
"""

from .loader import functions, load_kernel, require_kernel

__all__ = ["functions", "load_kernel", "require_kernel"]
