"""Estimators, profile inference, batching and the result types."""
