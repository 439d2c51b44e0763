"""The binomial and the beta-binomial of a regression whose rows differ in their trials.

The trials are one more parameter. It is fixed at 1, and each row's trials multiply it as an
exposure would.
"""

from collections.abc import Callable
from types import MappingProxyType
from typing import Any

from jaxqd.families._dispersed import beta_binomial
from jaxqd.families._panjer import binomial
from jaxqd.families._special import log_beta_mixture, log_binomial
from jaxqd.model._domains import interval, positive
from jaxqd.model._family import Family
from jaxqd.model._origin import remembered
from jaxqd.model._trials_law import TrialsLaw


def _beta_binomial_moments(a: Any, b: Any, trials: Any) -> tuple[Any, Any]:
    mean = trials * a / (a + b)
    return mean, mean * b / (a + b) * (1 + (trials - 1) / (a + b + 1))


_PARTS: dict[Any, Any] = {
    binomial: (
        {"p": interval(0, 1, closed="both")},
        TrialsLaw.of(
            lambda successes, failures, p: log_binomial(successes, failures, p, 1 - p),
            lambda p, trials: (trials * p, trials * p * (1 - p)),
        ),
    ),
    beta_binomial: (
        {"a": positive, "b": positive},
        TrialsLaw.of(
            lambda successes, failures, a, b: log_beta_mixture(a, b, successes, failures),
            _beta_binomial_moments,
        ),
    ),
}


@remembered
def _with_trials(constructor: Callable[[int], Family]) -> Family:
    params, law = _PARTS[constructor]
    return Family(
        constructor.__name__,
        MappingProxyType(params | {"trials": positive}),
        0,
        None,
        law,
        None,
        _why_no_recursion="with trials, each row has a range of its own",
        # One start, near the centre. A search on the pooled counts would not know their trials.
        _restarts=1,
        _exposed=(len(params),),
        _is_verified=True,
        _doc=constructor.__doc__,
    )


WITH_TRIALS = {constructor: _with_trials(constructor) for constructor in _PARTS}
