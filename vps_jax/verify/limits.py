"""Sets the limits on the work of reading one reply.

They count characters and steps, never time, so that a verdict does not depend on load or on the thread.

    what          limit                       beyond it
    reply         32,000 characters           only the first and last 16,000 are read
    sentence      800 characters              only its end, or what follows the cue, is read
    expression    400 characters, 40 levels   it is compared as text
    exact value   4,096 bits                  it equals only itself

Math-Verify is the exception. It runs in a child process with 3 s of processor time (not on Windows), 60 s in all
and 1 GiB (on Linux), beyond which two answers are not equal.
"""

MAX_REPLY = 32_000
"""The most characters of a reply that are read."""

MAX_PASSAGE = 800
"""The most characters of a sentence or a box that are read."""

MAX_TRIES = 6
"""The most markers, sentences or corrections that are tried in turn."""
