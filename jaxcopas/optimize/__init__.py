"""The search for the global maximum: Newton's method from many starts, and its derivatives."""
