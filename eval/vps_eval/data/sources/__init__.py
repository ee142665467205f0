"""Finds the files that `--data` names, on disk or on the Hugging Face hub.

A dataset's subsets and splits are those that its card declares, or else those that its files and folders are named
after. Downloads go into the Hugging Face cache.
"""
