"""Reading tensors and models from files. Nothing is ever unpickled."""
