"""Small helpers for every layer. They import nothing else of fastcp."""
