"""The methods beside `fit`, one module or folder each, and the arguments that they share."""
