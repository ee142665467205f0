"""What every kind of metric offers, so that no other code asks which kind it has."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, Self

from vps_eval.data import Question
from vps_eval.runs.run_format import Json, Record
from vps_eval.statistics.infinite import change_of
from vps_eval.statistics.wording import p_text

Figures = Mapping[str, Any]  # a part of a summary: an arm's entry, or one paired test


class ItemPair(NamedTuple):
    """One item as two arms answered it.

    Attributes:
        question: The item.
        before: Its record in the arm that the change is measured from, such as the baseline.
        after: Its record in the arm that is being tested.
    """

    question: Question
    before: Record
    after: Record


@dataclass(frozen=True)
class Metric(ABC):
    """One figure by which arms are compared.

    A kind of metric is a subclass with `figures` and `paired_test`. The other methods suit any plain number, and a
    kind overrides those for which it has something better. An arm's own value is called its *level*, as opposed to
    the *change* between two arms.

    Attributes:
        name: Its key in a summary, and its heading in a table.
        key: The key of a record that it reads.
        better: 1 if a higher value is better, and -1 if a lower one is.
        meaning: A few words for the legend.
        phrase: What a sentence calls it, if not by its name.
        unit: The unit of a change.
        decimals: How many decimal places a change is shown with.
        answer: The key of a record that holds the model's answer, if the metric counts right and wrong answers.
        kind: The name under which a summary declares the class.
        scale: The factor between a stored value and a shown one.
        item_noun: What a sentence calls one item.
        counts_copies: Whether an item that the data repeats counts toward the value each time, and not just once.
        level_title: The title of the table of each arm's value.
        test_note: The note under the table of changes.
        too_few: What a verdict says if there are too few items for a test.
        same_items: What an error says that two runs must share to be compared, such as "data".
    """

    name: str
    key: str
    _: KW_ONLY
    better: int = 1
    meaning: str = field(default="", compare=False)
    phrase: str = field(default="", compare=False)
    unit: str = field(default="", compare=False)
    decimals: int = field(default=4, compare=False)
    answer: str | None = field(default=None, init=False)

    kind: ClassVar[str]
    scale: ClassVar[int] = 1
    item_noun: ClassVar[str] = "item"
    counts_copies: ClassVar[bool] = False
    level_title: ClassVar[str]
    test_note: ClassVar[str]
    too_few: ClassVar[str] = "a test needs at least two items; give more"
    same_items: ClassVar[str] = "data"

    def declaration(self) -> Json:
        """Returns what a summary stores, from which the metric can be made again without its task."""
        stored = {f.name: getattr(self, f.name) for f in fields(self) if f.init and f.name != "name"}
        return {"kind": self.kind} | {key: value for key, value in stored.items() if not callable(value)}

    @property
    def can_compute(self) -> bool:
        """Whether `figures` works. A metric that was rebuilt from a stored summary may lack its function."""
        return True

    def has_value(self, record: Mapping[str, Any]) -> bool:
        """Returns whether a record has a value. It holds None under the metric's name where that was NaN."""
        return record.get(self.name, True) is not None

    def judged(self, record: Record) -> Record:
        """Returns a record as it counts where this metric decides: as failed, if it has no value."""
        if record.get("error") or self.has_value(record):
            return record
        return record | {"error": f"{self.name} is not a finite number"}

    # The value and its interval

    @abstractmethod
    def figures(self, records: Sequence[Record]) -> Json:
        """Returns what the metric adds to an arm's entry in a summary, given that arm's scored records."""

    def value(self, arm: Figures) -> float | None:
        """Returns the metric's value from an arm's entry, or None if it has none."""
        return arm[self.name]["value"]

    def interval(self, arm: Figures) -> list[float] | None:
        """Returns the 95% interval of that value, or None if it has none."""
        return arm[self.name]["interval"]

    def merit(self, arm: Figures) -> float | None:
        """Returns a number by which arms on the same items can be ranked, the highest being best."""
        value = self.value(arm)
        return None if value is None else self.better * value

    # The paired test

    @abstractmethod
    def paired_test(self, pairs: Sequence[ItemPair], alpha: float) -> Json:
        """Tests the change from `before` to `after`.

        Args:
            pairs: The items that both arms scored. There is at least one.
            alpha: The p-value below which the change is significant, given how many arms are tested.

        Returns:
            The `difference`, its 95% `interval` (None if there are too few items), the two-sided `p`, and whatever
            else the kind reports.
        """

    def with_coarse_rounding(self, records: Sequence[Record]) -> Self:
        """Returns the metric with a test that allows for bfloat16's rounding of these records' log-probabilities."""
        return self

    def extreme_records(self) -> tuple[Record, Record] | None:
        """Returns the worst and the best record that an item could have, or None if there is no bound."""
        return None

    def is_tied(self, question: Question, record: Record) -> bool:
        """Returns whether the record's answer was picked among choices that the model scored alike."""
        return False

    def items_needed(self, test: Figures, n: int, alpha: float) -> str | None:
        """Returns a sentence on how many items would find a small difference, if the kind can tell."""
        return None

    @property
    def is_accuracy(self) -> bool:
        """Whether it is a share of right answers, and so can go into a mean over tasks."""
        return False

    def has_none_right(self, arm: Figures) -> bool:
        """Returns whether the arm answered every item wrongly."""
        return False

    def may_be_guessing(self, arm: Figures, chance: float | None) -> bool:
        """Returns whether the arm is not measurably better than `chance`, the accuracy of a guess."""
        return False

    # The format

    @property
    def label(self) -> str:
        """What a sentence calls the metric."""
        return self.phrase or self.name

    @property
    def level_unit(self) -> str:
        """The unit of an arm's value."""
        return self.unit

    @property
    def headings(self) -> tuple[str, str]:
        """The headings of `level_text` and of `change_text` in a run's main table."""
        return self.name, "change"

    @property
    def axis_label(self) -> str:
        """The label of a plot's axis along which the metric changes."""
        label = f"{self.name}, {self.unit}" if self.unit else self.name
        return label if self.better > 0 else f"{label} (lower is better)"

    @property
    def change_meaning(self) -> str:
        """What the legend says of a change."""
        return f"in {self.unit or self.name}, with its 95% interval in brackets"

    def signed(self, difference: float) -> str:
        """Returns a change with its sign and without its unit, such as "+2.5"."""
        return f"{self.scale * difference:+z.{self.decimals}f}".replace("inf", "∞")

    def amount(self, test: Figures) -> str:
        """Returns a test's change with its unit, such as "+2.5 points"."""
        change = change_of(test)
        return "an undefined amount" if change is None else f"{self.signed(change)} {self.unit}".strip()

    def interval_text(self, test: Figures) -> str:
        """Returns a test's interval as a sentence gives it."""
        return "95% interval {} to {}".format(*map(self.signed, test["interval"]))

    def change_text(self, test: Figures) -> str:
        """Returns a test's change as a table gives it, with its interval if it has one."""
        change = change_of(test)
        text = "-" if change is None else self.signed(change)
        return f"{text} [{', '.join(map(self.signed, test['interval']))}]" if test["interval"] else text

    def range_text(self, low: float, high: float) -> str:
        """Returns words for all the changes from `low` to `high`."""
        return f"any change from {self.signed(low)} to {self.signed(high)} {self.unit}".strip()

    def level_text(self, arm: Figures) -> str:
        """Returns an arm's value as a run's main table gives it."""
        return self._number(self.value(arm))

    def level_with_interval(self, arm: Figures) -> str:
        """Returns an arm's value, with its interval if it has one."""
        text, interval = self._number(self.value(arm)), self.interval(arm)
        return f"{text} [{', '.join(map(self._number, interval))}]" if interval else text

    def level_cells(self, arm: Figures) -> dict[str, str]:
        """Returns an arm's cells in the table called `level_title`, by their headings."""
        return {f"{self.name} [95%]": self.level_with_interval(arm)}

    def test_cells(self, test: Figures) -> dict[str, str]:
        """Returns a test's cells in the table of changes, by their headings."""
        cells = {"change [95%]": self.change_text(test), "p": "-", "corrected p": "-"}
        if test["interval"] or test["p"] < 1:
            cells |= {"p": p_text(test["p"]), "corrected p": p_text(test["p_holm"])}
        return cells

    def level_columns(self, arm: Figures) -> Json:
        """Returns an arm's value as columns of `Result.table()`."""
        low, high = self.interval(arm) or (None, None)
        return {"metric": self.name, "value": self.value(arm), "value_low": low, "value_high": high}

    def test_columns(self, test: Figures) -> Json:
        """Returns a test as columns of `Result.table()`. They are all null for an empty `test`."""
        low, high = test.get("interval") or (None, None)
        change = {
            "difference": change_of(test) if test else None,
            "difference_low": low,
            "difference_high": high,
        }
        return change | self._flip_columns(test) | {key: test.get(key) for key in ("p", "p_holm")}

    def _flip_columns(self, test: Figures) -> Json:
        """Returns columns that count the items that turned right or wrong, if the kind has such counts."""
        return {}

    def _number(self, value: float | None) -> str:
        return "-" if value is None else f"{self.scale * value:z.{self.decimals}f}".replace("inf", "∞")
