"""From files and effect measures to studies. Nothing here imports JAX.

`reader` runs the steps: one of `files` becomes a table, its `columns` get roles from their
`headings`, one of its `outcomes` is chosen, the `records` that are studies are picked out, and a
`choice` between ready `estimates` and `summaries` gives the effects. Other columns give the
`moderators`, and what is known of `publication`.
"""
