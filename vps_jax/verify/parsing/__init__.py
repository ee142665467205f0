r"""Parses one number, quantity or formula, and defines the types of answer.

These forms are parsed:

    kind                written                                        read
    numbers             $1,200.50   3 million   3 × 10⁻²   18 eggs     1200.5   3000000   0.03   18
    signs               −5   —5   negative 5                           -5
    other conventions   2,5   1.234,5   12 500   3万 in a sentence     2.5   1234.5   12500   30000
    fractions           \dfrac{6}{8}   2½   0.\overline{3}   3 tenths  3/4   5/2   1/3   3/10
    words               six and a half, alone or after a cue           13/2
    times of day        7:15 P.M.                                      7:15 pm
    quantities          60 miles per hour   2 hours 30 minutes         60 mi/h   5/2 h
    formulas            4\pi r^2   \sqrt{2}                            4*pi*r^2   sqrt(2)
    text and labels     Yes, because 3 > 2   (B) Paris   June 9th      Yes   (B)   June 9th
    exclamation marks   The answer is 5!   \boxed{5!}                  5   120

Alternatives ("5 or 6"), bounds ("less than 50"), two things at once ("3 apples and 4 pears"), derivatives, dates in
digits, code, unknown LaTeX macros and number words in other languages are not parsed.

Each mark of a final answer, in the reply and in the gold, must be parsed or be decoration. This is all the
decoration, and `decoration` has it as a grammar:

- Layout: spaces, fonts, Markdown, `$…$`, `\left`, a closing full stop, or the brackets of `<36>`.
- A currency sign, as in `$18` or `€18`.
- Working that leads to the value, as in `3 \times 6 = 18`.
- A name, where the other answer has none, as in `x = 5` or `f'(x) = 2x`.
- A listed lead-in or a label, as in "about 18", "a profit of 18" or "Eggs: 18".
- A unit or noun phrase with its setting, as in "18 kg", "18 red eggs a day", "18 eggs in 3 days" or "18 (in all)".
- A reason, or the same value again, as in "No, because 15 is odd" or "0.5 or 1/2".
- A clause that leads up to the value, as in "Answer: Jo makes 18". In a box, words must follow the value too.

A noun is any word outside the closed classes of English, so a negation, comparison, direction, operation,
conjunction or further number is left over: "5 at least", "before 5", "5 km north", "5 negative" and "5, but really
6" are not 5. The price is that an unlisted lead-in ("a mere 5") is a miss, and that an unlisted word which changes
the value ("101 binary") passes as a noun.

A whole sentence after a marker has more room. It may open with other clauses ("Answer: If she pays $20, she gets
$5") and go on after the value ("Answer: Sam was born 5 years ago"), unless it doubts, denies, bounds or changes
that value. An involved one can still be a miss ("Answer: 26 people did not come"). In a sentence that marks no
answer, only words that touch the value ("5 below zero") count against it.
"""
