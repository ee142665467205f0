"""Finds the packages. pyproject.toml can either search for them or name configs/ as one, but not both."""

from setuptools import find_packages, setup

setup(
    packages=[
        *find_packages(include=["vps_jax", "vps_jax.*"]),
        *find_packages("models"),
        *find_packages("eval"),
        "vps_eval.presets",
    ]
)
