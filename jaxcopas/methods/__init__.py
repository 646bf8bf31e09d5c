"""Methods that need no fitted selection model: one module or folder each."""
