"""Golds as data sets write them. The cases are model-written and model-labelled."""

import pytest

from vps_jax.verify import Verifier, final_answer

verify = Verifier()


@pytest.mark.parametrize(
    ("field", "answer"),
    [
        (r"Half of 12 is $\boxed{6}$ km. The answer is: 6", "6"),
        (r"Cancel the 2 to get $\boxed{\dfrac{3}{4}}$.", r"\dfrac{3}{4}"),
        (r"The roots are $\boxed{1}$ and $\boxed{4}$.", "1, 4"),
        (r"Of the 3 it is $\boxed{\unknown{2}}$.", r"\unknown{2}"),
        ("2 * 9 = 18 eggs, so the answer is 18.", "18"),
        ("She pays 2 * 540\n#### 1,080", "1080"),
        ("She has 3 and buys 4, which makes 7.", None),
        (r"$\boxed{6}$", None),
        (r"\frac{3}{4}", None),
        ("18", None),
        ("", None),
    ],
)
def test_final_answer(field, answer):
    assert final_answer(field) == answer


def test_a_unit_after_the_box_of_a_worked_gold_is_not_required():
    assert verify(r"\boxed{6}", r"Half of 12 is $\boxed{6}$ km.").correct
