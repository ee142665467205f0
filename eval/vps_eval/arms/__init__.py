"""The arms of a run. Each gives its model, its identity and its controls."""
