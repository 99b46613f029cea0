"""The process that `builder.start` starts."""

import sys

from .builder import fill_cache

if __name__ == "__main__":
    fill_cache(*sys.argv[1:])
