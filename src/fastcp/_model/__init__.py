"""CP models, the results of fits, and their files. Imports `constraints` and what lies below."""
