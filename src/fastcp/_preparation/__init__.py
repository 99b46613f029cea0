"""Making a tensor ready for a fit: from a table, and centred and scaled.

It may import `_model` and what lies below, and no solver.
"""
