"""The wait for a first answer, in fresh processes with an empty cache, beside the first release.

Run `python benchmarks/cold_start.py` in a clone, with the names of some jobs to run only those.
It takes about a quarter of an hour on two cores.
"""

import compileall
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT, FIRST_RELEASE = Path(__file__).resolve().parent.parent, "409b86c"
FREQUENCIES = [156, 63, 29, 8, 4, 1, 1]
PRELUDE = f"""
import statistics, time, warnings
import jax, numpy as np, jaxqd as qd
warnings.simplefilter("ignore")
F, data = qd.families, dict(enumerate({FREQUENCIES}))

def edited(order, c):
    phis = lambda i, a, b: a / (i + c) ** b, lambda i, a, b: (a / (i + c), 2 * b / i)
    return qd.family(params=dict(a=qd.positive, b=qd.positive))(phis[order - 1])

def work(family):
    qd.fit(family, data).summary()
    best = qd.fit(family, data, qd.MLE())
    best.gof(method="pearson"), best.distribution.mean(), best.distribution.ppf(0.99)

def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start
"""
EDITS = """
work(edited({0}, 0.0))
print(statistics.median(seconds(lambda: work(edited({0}, c))) for c in (0.1, 0.2, 0.3)))
"""
WAYS = """
import jax.numpy as jnp
from jax.scipy.special import gammaln
two, three = (dict.fromkeys(names, qd.positive) for names in ("ab", "abc"))
bursts = qd.families.poisson_beta(a=0.8, b=1.5, scale=20).sample(jax.random.key(0), 2000)

def logpmf(e):
    return qd.from_logpmf(params=two)(lambda k, a, b: k * jnp.log(a) - b * gammaln(k + 1 + e))

def long_tail(e):
    return qd.from_logpmf(params=two)(lambda k, a, b: -(jnp.log((k + 1 + e) / a) * b) ** 2)

def pgf(e):
    return qd.from_pgf(params=two)(lambda z, a, b: (1 + (1 + e) * a * (1 - z)) ** -b)

def minimal(e):
    return qd.family(params=three, initial="minimal")(
        lambda i, a, b, c: ((i - 2 + a + b + c + e) / i, -c * (i - 2 + a) / (i * (i - 1)))
    )

def mixture(e):
    one = qd.family(params=dict(a=qd.positive))(lambda i, a: a / (i + e))
    return qd.mixture(one, one)

def by_mean(e):
    return qd.by_mean(edited(1, e), "a")

def constraint(e):
    define = qd.family(params=two, constraint=lambda a, b: a < 9 + b)
    return define(lambda i, a, b: a / (i + e) ** b)

for make in (lambda e: edited(1, e), lambda e: edited(2, e), logpmf, long_tail, pgf, mixture,
             by_mean, constraint, minimal):
    data = np.asarray(bursts) if make is minimal else data
    work(make(0.0))
    print(statistics.median(seconds(lambda: work(make(e))) for e in (0.1, 0.2, 0.3)))
"""
FIRST_ANSWER = "print(qd.fit(edited(1, 0.0), data).summary())"
SIX = """
six = [F.poisson, F.negative_binomial, F.generalized_poisson, F.polya_aeppli, F.sichel]
qd.compare([*six, qd.zero_inflated(F.poisson)], data)
"""
WARM_FIT = """
samples = np.random.default_rng(0).negative_binomial(3, 3 / 7, (300, 2000))
import statsmodels.api as sm
fits = [
    lambda x: qd.fit(F.negative_binomial, x).stderr,
    lambda x: qd.fit(F.negative_binomial, x, qd.MLE()).stderr,
    lambda x: sm.NegativeBinomial(x, np.ones((len(x), 1))).fit(disp=0).bse,
]
# In turns of 20 fits, so that a change in the machine's speed touches all alike.
turns = [[[seconds(lambda: f(x)) for x in xs] for f in fits] for xs in np.split(samples, 15)]
print(*1e3 * np.median(turns, axis=(0, 2)))
"""
STUDY = """
truth = F.{0}
study = lambda: qd.simulate(truth, 2000, {1}, jax.random.key(0))
first, warm = seconds(study), statistics.median(seconds(study) for _ in range({2}))
print(first - warm, 1e6 * warm / {1})
"""
STATSMODELS = """
import numpy as np, pandas as pd, statsmodels.api as sm
y = pd.read_csv("counts.csv")["count"]
print(sm.NegativeBinomial(y, np.ones(len(y))).fit(disp=0).summary())
"""
FOOTPRINT = """
def footprint():
    pages = int(open("/proc/self/statm").read().split()[1])
    return f"{pages * 4096 / 2**20:.0f} MiB and {len(open('/proc/self/maps').readlines())} mappings"

for name, one in {
    "edits of φ": lambda j: work(edited(1, j / 1000)),
    "truncated(...)": lambda j: work(qd.truncated(F.negative_binomial, upper=6 + j)),
    "binomial(n)": lambda j: work(F.binomial(6 + j)),
    "QDE(upper=)": lambda j: qd.fit(F.poisson, data, qd.QDE(upper=3 + j)).summary(),
}.items():
    marks = [footprint() for j in range(1, 501) if [one(j)] and j in (50, 500)]
    print(f"{name}: after 50, {marks[0]}; after 500, {marks[1]}", flush=True)
"""


def install(scratch):
    """Both versions with their bytecode, as pip leaves them, and a file of observations."""
    old, new = scratch / "old", scratch / "new"
    shutil.copytree(ROOT / "jaxqd", new / "jaxqd")
    archive = ["git", "archive", "-o", scratch / "old.zip", FIRST_RELEASE, "jaxqd"]
    subprocess.run(archive, cwd=ROOT, check=True)
    shutil.unpack_archive(scratch / "old.zip", old)
    rows = "".join(f"{k}\n" * frequency for k, frequency in enumerate(FREQUENCIES))
    for folder in (old, new):
        compileall.compile_dir(folder, quiet=1)
        (folder / "counts.csv").write_text(f"count\n{rows}")
    return old, new


def run(folder, *arguments, cache="off"):
    """The process's output and its whole time."""
    env = {key: x for key, x in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    start = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, *arguments], cwd=folder, env=env | {"JAXQD_CACHE_DIR": cache}, text=True
    )
    return output, time.perf_counter() - start


def measured(folder, code):
    return float(run(folder, "-c", PRELUDE + code)[0])


def row(job, before, now, unit="s", peer="first release"):
    print(f"{job:44}{now:8.2f} {unit:3}{peer} {before:.2f}, {before / now:.2f} times", flush=True)


def first_answer(old, new):
    """From starting Python to the summary of a user's own family."""
    jobs = [(old, PRELUDE + FIRST_ANSWER), (new, PRELUDE + FIRST_ANSWER), (new, STATSMODELS)]
    jobs.append((new, "import jax"))
    rounds = [[run(folder, "-c", code)[1] for folder, code in jobs] for _ in range(5)]
    before, now, peer, jax = map(statistics.median, zip(*rounds, strict=True))
    row("a first answer, with imports", before, now)
    row(f"the same (importing JAX takes {jax:.2f} s)", peer, now, peer="statsmodels")


def edits(old, new):
    for order in (1, 2):
        times = [measured(folder, EDITS.format(order)) for folder in (old, new)]
        row(f"an edit of φ, order {order}", *times)


def ways(_, new):
    names = "φ of order 1", "φ of order 2", "from_logpmf", "the same with a long tail", "from_pgf"
    names += "a mixture", "by_mean", "a constraint", "a minimal solution"
    for name, seconds in zip(names, run(new, "-c", PRELUDE + WAYS)[0].split(), strict=True):
        print(f"{'an edit: ' + name:44}{float(seconds):8.2f} s")


def compare(old, new):
    row(
        "compare six, with imports", *(run(folder, "-c", PRELUDE + SIX)[1] for folder in (old, new))
    )
    seconds = run(new, "-m", "jaxqd", "compare", "counts.csv")[1]
    print(f"{'jaxqd compare, the whole catalogue':44}{seconds:8.2f} s")


def command(old, new):
    words = (
        "-m",
        "jaxqd",
        "fit",
        "counts.csv",
        "--family",
        "negative_binomial",
        "--estimator",
        "mle",
    )
    row("a first jaxqd fit", *(run(folder, *words, cache="cache")[1] for folder in (old, new)))
    jobs = [("-c", STATSMODELS), words, ("-c", "import jax")]
    rounds = [[run(new, *job, cache="cache")[1] for job in jobs] for _ in range(11)]
    peer, own, jax = map(statistics.median, zip(*rounds, strict=True))
    row(f"a second (importing JAX takes {jax:.2f} s)", peer, own, peer="statsmodels")


def warm_fit(old, new):
    for name, folder in (("first release", old), ("now", new)):
        qde, mle, peer = map(float, run(folder, "-c", PRELUDE + WARM_FIT)[0].split())
        row(f"a warm fit, {name}", peer, qde, "ms", "statsmodels")
        row("the same by the MLE", peer, mle, "ms", "statsmodels")


def studies(old, new):
    for truth, replicates, repeats in [
        ("negative_binomial(mean=4.0, size=3.0)", 2000, 9),
        ("negative_binomial(mean=4.0, size=3.0)", 100_000, 7),
        ("poisson_beta(a=2.0, b=3.0, scale=20.0)", 4000, 1),
    ]:
        code = PRELUDE + STUDY.format(truth, replicates, repeats)
        rounds = [[run(folder, "-c", code)[0].split() for folder in (old, new)] for _ in range(3)]
        compiling, each = np.median(np.array(rounds, float), axis=0).T
        row(f"{replicates:,} of {truth.partition('(')[0]}: compiling", *compiling)
        row("a warm replicate", *each, "µs")


def memory(_, new):
    """On Linux."""
    subprocess.run([sys.executable, "-c", PRELUDE + FOOTPRINT], cwd=new, check=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folders = install(Path(scratch))
        for job in (first_answer, edits, ways, compare, command, warm_fit, studies, memory):
            if job.__name__ in sys.argv or len(sys.argv) == 1:
                job(*folders)
