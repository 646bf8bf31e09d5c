"""What one heading says, taken by itself."""
