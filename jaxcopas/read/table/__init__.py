"""From a file or a data frame to a header and rows of cells."""
