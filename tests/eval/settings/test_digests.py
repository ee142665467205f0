import os
import subprocess
import sys

import pytest

from vps_eval.settings.function_digest import function_digest

HEAD = "import dataclasses, enum, functools, logging, threading, jax, jax.numpy as jnp, numpy as np\n"
# Each defines `f`, as a notebook's cell might. @@ stands for the number that changes.
CELLS = {
    "constant": "def f(x): return x * @@",
    "lambda": "f = lambda x: [y * @@ for y in x]",
    "default": "def f(x, *, k=@@): return x * k",
    "global": "K = {'a': [@@], 'b': {'x', 'y', 'z'}}\ndef f(x): return x * K['a'][0]",
    "closure": "def make(k): return lambda x: x * k\nf = make(@@)",
    "partial": "def g(x, k): return jnp.abs(x) * k\nf = functools.partial(g, k=@@)",
    "helper": "def h(x): return h(x) * @@\ndef g(x): return h(x)\ndef f(x): return [g(y) for y in x]",
    "jitted helper": "@jax.jit\ndef g(x): return x * @@\ndef f(x): return g(x)",
    "jitted": "@functools.partial(jax.jit, static_argnums=1)\ndef f(x, r): return x * @@",
    "vmapped": "f = jax.vmap(lambda x: x * @@)",
    "custom derivative": "@jax.custom_jvp\ndef g(x): return x * @@\nf = lambda x: g(x)",
    "cached": "@functools.cache\ndef g(): return @@\ndef f(x): return x * g()",
    "long array": "A = np.zeros(5000); A[2500] = @@\ndef f(x): return A",
    "JAX array": "A = jnp.full(3, @@, jnp.bfloat16)\ndef f(x): return A",
    "key": "KEY = jax.random.key(@@)\ndef f(x): return jax.random.normal(KEY)",
    "generator": "R = np.random.default_rng(@@)\ndef f(x): return R.normal()",
    "instance": "@dataclasses.dataclass\nclass C:\n k: int\n def __call__(s, x): return s.k\nf = C(@@)",
    "method": "class B:\n @staticmethod\n def g(): return @@\nclass C(B):\n def m(s, x): return s.g()\nf = C().m",
    "enum": "class E(enum.Enum):\n A = @@\ndef f(x): return E.A.value",
    "lock and logger": "L, G = threading.Lock(), logging.getLogger('a')\ndef f(x): return L, G, @@",
    "leaked tracer": "S = []\njax.eval_shape(S.append, 1.0)\ndef f(x): return S, @@",
    "namespace": "import types\nN = types.SimpleNamespace(k=@@)\ndef f(x): return N.k",
    "named tuple": "import collections\nN = collections.namedtuple('N', 'k')(@@)\nf = lambda x: N.k",
    "config": "import vps_jax\nC = vps_jax.VPSConfig(gain=@@)\nf = lambda x: C.gain",
    "class constant": "class C:\n K = @@\nf = lambda x: C.K",
    "library function": "g = [jnp.min, jnp.max, jnp.add][@@]\ndef f(x): return g(x)",
}


def digest(source):
    exec(HEAD + source, cell := {"__name__": "__main__"})
    return function_digest(cell["f"])


@pytest.mark.parametrize("source", CELLS.values(), ids=CELLS)
def test_a_digest_follows_what_a_function_computes(source):
    one = source.replace("@@", "1")
    assert digest(one) == digest(f"UNUSED = 3\n\n# moved down\n{one}") != digest(source.replace("@@", "2"))


def test_digests_agree_between_processes():
    script = f"import sys; sys.path[:0] = [{os.path.dirname(__file__)!r}]; from test_digests import *\n"
    script += "print(*(digest(source.replace('@@', '1')) for source in CELLS.values()))"
    there = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert there == [digest(source.replace("@@", "1")) for source in CELLS.values()]


@pytest.mark.parametrize(
    "source",
    [
        "import my_helpers\ndef f(x): return my_helpers.g(x)",
        "from my_helpers import g\ndef f(x): return g(x)",
        "def f(x):\n from my_helpers import g\n return g(x)",
    ],
)
def test_helpers_in_the_users_other_files_count(source, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    found = []
    for used, unused in ((1, 1), (1, 2), (2, 2)):
        (tmp_path / "my_helpers.py").write_text(f"def g(x): return {used}\ndef other(): return {unused}")
        found.append(digest(source))
        del sys.modules["my_helpers"]
    assert found[0] == found[1] != found[2]
