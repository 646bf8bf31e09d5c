"""What a user calls: one module or folder a method."""
