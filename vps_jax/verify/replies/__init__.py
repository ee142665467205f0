r"""Finds the passage of a whole reply that gives its final answer.

Only what follows `</think>` is read, so a reply that is still thinking has no answer. Reading stops where the model
ends its turn (`<|im_end|>`) or goes on to invent another problem (`Question:`).

Accepting a wrong reply is worse than rejecting a right one, so a reply that leaves its answer in doubt has none.
The first of these rules that finds a value wins.

1. The first `####` that a value follows. A Markdown heading does not count.
2. The last `\boxed{}`, "final answer" or `<answer>`. A box replaces an earlier one if the reply calculates,
   concludes or corrects itself between them, and does not offer it as another answer ("or", "the other"). Otherwise
   they are one answer, such as the list in `\boxed{1} \boxed{4}`, so "Eggs: \boxed{9}. Money: \boxed{18}" is not
   18.
3. The last "the answer is", "the correct option is", "Answer:" or line starting "A:", or the like in Chinese,
   Japanese, Korean, Thai, German, French, Spanish, Portuguese or Russian.
4. The yes, no, true or false that opens a reply of one or two sentences, whatever numbers its reason holds. Against
   a number, "Yes!" or "Yes." before a sentence is passed over. If the gold is one of these words or an option's
   letter, a reply of any length may pick it ("so no", "Option B is correct", "B. 9 weeks"), provided that it picks
   no other. What it only supposes, reports or denies ("Suppose it is true") is no pick.
5. In the last sentence with a number, the value in bold, or else the last value. Questions, checks, reasons and
   asides are passed over, so "She picks 240 apples in 4 hours" gives 240, unless the reply has just computed the 4.

Lines such as `x = 2` and `x = 5`, one under the other, are one list. A later correction ("Wait, it is actually 28")
replaces the answer, and an unclear one leaves none.
"""
