"""Changes to a frozen model, as values: edits, hooks, scales and VPS, and the variants that they make of it.

A change that computes whole weights from a few numbers subclasses `Change` and sets `computes_weights`, as `adapters`
does, so that its results are not kept. `controls` then needs to learn of it.
"""
