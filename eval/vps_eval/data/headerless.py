"""Tables without a header, as MMLU and MGSM are published: the question first and the answer last."""

import re
from collections.abc import Callable, Iterable
from string import ascii_lowercase

from vps_eval.data.layout import Kind
from vps_eval.data.row import Names

_KEY = re.compile(r"[A-Za-z]|\d\d?|#\S+[?!A]")
_NUMBER = re.compile(r"[-−+]?\$?\d[\d.,/\s]*([eE][-+]?\d+|%)?|.*####.+|#\S+[?!A]", re.DOTALL)


def column_names(kind: Kind, records: Iterable[list[str]], is_header: Callable[[list[str]], bool]) -> Names:
    """Names for the columns, if the first record and most others are questions of this kind."""
    answer, widths = (_NUMBER, range(2, 3)) if kind == "short answer" else (_KEY, range(4, 29))
    width = count = fitting = sentences = 0
    for cells in records:
        width = width or len(cells)
        fits = width in widths and len(cells) == width and bool(answer.fullmatch(cells[-1]))
        # Further down, a question about computers may well have the choices "input" and "result".
        if (not count and not fits) or (not (count and fits) and is_header(cells)):
            return ()
        count += 1
        fitting += fits
        sentences += " " in cells[0] or not cells[0].isascii() or cells[0].endswith(("?", "="))  # not an id
    if 2 * min(fitting, sentences) <= count:
        return ()
    return ("question", *ascii_lowercase[: width - 2], "answer")
