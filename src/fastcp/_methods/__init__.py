"""The public solvers, one to a file. Each describes itself as a `Method` and runs the pipeline."""
