"""Small helpers for every layer. This folder imports nothing else of fastcp."""
