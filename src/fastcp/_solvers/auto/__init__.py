"""The route of `cp`: compression, and the search among starts. Imports the other solver folders."""
