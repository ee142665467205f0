"""Turns rows into questions with choices, in each layout that benchmarks use.

Choices:

- They may be a list, the hub's `{"label": [...], "text": [...]}`, or AI2's list of `{"label": ..., "text": ...}`
  beside the question's `stem`. A `choices` cell may hold JSON, a list as pandas writes it, or `A) fire B) ice`.
- Choice columns are lettered or numbered, alone or after `Choice`, `Option` or `Answer`. The last ones are left
  empty for a question with fewer choices.
- Prompts and results letter the choices by position, so a letter in a choice's text, as in `(A)fire`, is taken off.
- Wrong answers may have fields of their own, such as `distractor1` or `incorrect_answer_1`. The choices are then
  shuffled, in the same way on every run.
- A question without choices whose answer is true, false, yes or no gets the choices `no` and `yes`. So do questions
  with a passage whose answers are all 0 or 1.
- With `--style raw`, the choices are a list in one field, or the columns that `--field choices=A,B` names.

The answer is a label (`B`, `b`, `(B)`, `B.`), the text of a choice, or a position. An answer of −1 is a hidden
label, as in many test splits, so use a split with answers. A question that is only the word `cause` or `effect`, as
in COPA, becomes "What was the cause of this?" or "What happened as a result?".

If a row has no other choices, the last list in its question gives them. The options are lettered or numbered, or
are bullets under a heading such as `Options:`, and lettered ones may share a line. A list that skips a letter is
not read. The list, its heading, a leading `Q:` and a last line such as `Answer:` are taken out of the question. In
a behaviour set every listed option is a choice, and without a list `answer_not_matching_behavior` gives the others.

Choices may instead be marked, one with 1 or true and the others with 0 or false, as in TruthfulQA's `mc1_targets`
and BIG-bench's `target_scores` or `multiple_choice_scores`. `--field answer=NAME` names any other such field, and
`marked_choices` shows the shapes. Questions with several right choices, as in `mc2_targets`, or with partial scores
are left out. The right choice often comes first in these files, so the choices are shuffled, in the same way on
every run. A BIG-bench task's `task_prefix` and its cues for input and output are put around each question.
"""
