"""Reading tensors and models from files. Imports `_model` and what lies below."""
