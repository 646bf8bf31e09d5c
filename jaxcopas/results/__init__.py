"""The objects that a fit returns, and how they are shown and saved."""
