"""One file for each solver: its public function and its update. A new solver goes here.

Imports `driver`, `starts` and `steps`.
"""
