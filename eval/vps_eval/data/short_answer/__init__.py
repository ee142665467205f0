"""Turns rows into questions whose answer is free text, such as a number or a formula.

If the answer's field is a worked solution, that is kept for few-shot examples. The gold of "No, because 2 divides
it" is "No". A gold that the verifier cannot parse is compared as text, and a missing value such as `nan` is left
out.

The gold is kept as written, but a table's `1.234.567` loses its separators, and its `2,5` becomes `2.5` unless
commas separate the cells. A number that could be read in two ways gets a warning or is left out.
"""
