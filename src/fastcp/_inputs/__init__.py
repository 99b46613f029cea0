"""Conversion of what users pass: other libraries' arrays, tables and models, and their labels.

`adapt` turns any array into plain values and `Labels`, and `align` lays it along the modes of
another. `operands`, `models` and `indices` apply those two steps to data, to models and to lists of
entries. No other folder distinguishes foreign types, which a test checks. This folder imports only
`_utils`.
"""
