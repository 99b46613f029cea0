"""The patterns of missing entries, and what they leave undetermined in a model."""
