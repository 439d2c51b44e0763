"""What `--profile` adds to a single fit or regression."""

from typing import Any

from jaxqd.inference._intervals import interval_in_words


def profile_record(result: Any) -> dict[str, tuple[float, float]]:
    ends = result.confint(method="profile")
    return {name: (float(low), float(high)) for name, (low, high) in ends.items()}


def with_profile(result: Any) -> str:
    domains = result._structure.domains
    lines = [
        f"  {interval_in_words(name, domains[name], *ends)}"
        for name, ends in profile_record(result).items()
        if name in domains
    ]
    return "\n".join([result.summary(), "", "95% profile intervals:", *lines])
