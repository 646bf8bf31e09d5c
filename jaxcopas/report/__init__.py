"""Text, JSON, plots and HTML from finished results. Nothing here computes a statistic."""
