"""What `--profile` adds to a single fit or regression."""

from typing import Any

from jaxqd.model._domains import Domain


def profile_record(result: Any) -> dict[str, tuple[float, float]]:
    ends = result.confint(method="profile")
    return {name: (float(low), float(high)) for name, (low, high) in ends.items()}


def with_profile(result: Any) -> str:
    domains = result._structure.domains
    lines = [
        f"  {name} {_in_words(domains[name], *ends)}"
        for name, ends in profile_record(result).items()
        if name in domains
    ]
    return "\n".join([result.summary(), "", "95% profile intervals:", *lines])


def _in_words(domain: Domain, low: float, high: float) -> str:
    if low != low or high != high:
        return "has none"
    if low > domain.lo:
        return f"from {low:.5g} to {high:.5g}" if high < domain.hi else f"above {low:.5g}"
    return f"below {high:.5g}" if high < domain.hi else f"anywhere in {domain}"
