"""From a checked call to its result. Begin with `pipeline.py`, which calls all the stages."""
