"""Options, the loop over starts, stopping, progress and warnings. Imports `starts` and `steps`."""
