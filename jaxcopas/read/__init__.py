"""From files and effect measures to studies. Nothing here imports JAX.

`reader` runs the steps: a file becomes a `table`, its `columns` get roles from their `headings`,
the `rows` that are studies are picked out, and their figures give the `effects`. Other columns
give the `design`.
"""
