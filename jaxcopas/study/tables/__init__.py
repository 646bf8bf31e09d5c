"""A study's results as tables, in text, Markdown and LaTeX."""
