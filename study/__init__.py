"""The study in docs/results.md: its runs, and its tables and plots."""
