"""Changes to a frozen model, as values: edits of its weights, and hooks and scales on its outputs."""
