"""CP models and the results of fits."""
