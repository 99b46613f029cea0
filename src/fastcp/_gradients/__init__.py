"""All that a solver may ask of the data (`data.py`), and the public contractions.

Imports `_core` and what lies below.
"""
