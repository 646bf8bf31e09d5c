"""From files and effect measures to studies. Nothing here imports JAX.

`reader` runs the steps: one of `files` becomes a table, its `columns` get roles from their
`headings`, the `records` that are studies are picked out, and a `choice` of their figures gives the
effects. Other columns give the `moderators`.
"""
