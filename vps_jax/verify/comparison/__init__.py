r"""Decides whether two parsed answers are equal.

- Numbers must agree to a relative 1e-12, but a never-ending decimal may be rounded to six places or more:
  `0.333333` is `1/3`, and `0.33` is not. `25%` equals both `25` and `0.25`. The reply `2/3 ≈ 0.67` equals both of
  its values.
- Quantities are converted between the units in `vps_jax.verify.units`. A gold without a unit accepts any. A gold
  with one needs one, unless it is degrees of angle, percent or in brackets: `5` is `5 (m)` but not `5 m`. Letters
  that could be variables, as in `\boxed{5 m}`, are a unit only if the gold has one.
- Formulas are compared by their values at eight points, and ratios of polynomials are computed exactly. A letter
  before a bracket may be a function, so `f(2x)` is not `2f(x)`. It always is if the bracket holds no sum. Before a
  sum it is a factor if it also occurs as a plain variable, as in `a(b + c)` against `ab + ac`.
- Text must have the same words, apart from case, punctuation and a leading article. `9 June` equals `June 9th`.
  Case counts in a symbol, so `CO` is not `Co`. A yes or no needs no reason, but may not give another number in the
  gold's own words: "Yes, the limit is 3" is not "Yes, the limit is 5".
- A ratio, a time of day, and a value that is too large or undefined (`9^9^9^9`, `1/0`) equal only themselves.

If both answers have a name, it must be the same, so `y = 5` is not `x = 5`, though `y`, `y(x)` and `f(x)` agree. If
the gold has words, the reply must have them too, apart from plurals and words such as "the": "2 dogs" is not "2
cats", and "5 each" is not "5 in total". A reply may leave out the gold's noun, label or sentence, or add an
adjective, so `2` and "2 black cats" are "2 cats".

If any mark of an answer is left unparsed, the two are equal only when their normalised texts are. So `y'' + y = 0`,
`5 M_{\odot}` and `3 red, 4 blue` can be golds, and none of them equals one of its numbers. Normalising removes
layout and a name that only one answer has, gives each symbol one spelling (`≤`, `\leq`), and ignores the case and
commas of prose. It does no algebra: `y + y'' = 0` is another text. A worked solution that marks no answer is also
compared as text, so next to no reply equals it. `extract_answer` and `majority` do not know the gold, so they give
None for an answer with marks left over.

Math-Verify compares lists, sets, intervals, matrices, equations, inequalities and rarer formulas (`\binom{5}{2}`),
which `extract_answer` gives as LaTeX. One that it cannot parse equals only itself.

    gold                           equals                       does not equal
    1, 1, 2                        2, 1, 1                      1, 2
    \{1, 2\}                       \{2, 1\}                     (1, 2)
    2x - y + 3 = 0                 y = 2x + 3                   0
    204_5 (in base 5)              204_{5}                      204
    7                              a + b = 7                    2a + b = 7
    x = 2 \quad x = 5              5, 2                         5
    18,36,108                      18, 36, 108                  1836108
    100,200 (a number or a list)   100200, and also 100, 200    200
    2,5 (a list or a decimal)      5, 2, and also 2.5           5
"""
