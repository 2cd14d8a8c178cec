"""What rate-limit headers promise, and whether later answers kept to it."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from email.message import Message

_NUMBER = r"\d{1,18}"


@dataclass(frozen=True)
class Promise:
    name: str
    limit: int
    remaining: int
    window: int | None = None
    """In seconds. Only the IETF fields give it."""


@dataclass(frozen=True)
class Exchange:
    sent: float
    answered: float
    status: int = 0
    promises: Sequence[Promise] = ()
    retry_after: int | None = None
    failure: str = ""

    @property
    def refused(self) -> bool:
        return self.status in (402, 429)

    @property
    def admitted(self) -> bool:
        """Of the other statuses, these four may be the proxy's or the origin's."""
        return not (self.refused or self.failure or self.status in (401, 403, 502, 503))


def read_promises(headers: Message) -> list[Promise]:
    promises = []
    for family in ("X-RateLimit", "X-Quota"):
        limit, remaining = (_whole(headers, f"{family}-{part}") for part in ("Limit", "Remaining"))
        if limit is not None and remaining is not None:
            promises.append(Promise(f"{family} {limit}", limit, remaining))
    policies = _items(headers, "RateLimit-Policy")
    for name, standing in _items(headers, "RateLimit").items():
        policy = policies.get(name, {})
        if "q" in policy and "r" in standing:
            promises.append(Promise(name, policy["q"], standing["r"], policy.get("w")))
    return promises


def read_retry_after(headers: Message) -> int | None:
    return _whole(headers, "Retry-After")


def broken_remaining(exchanges: Sequence[Exchange]) -> int:
    """Refusals by a limit that, going by its latest answer, still had room.

    Each request is taken to cost one, and every request that could have been decided between that
    answer and the refusal is taken to have spent it.
    """
    sent = sorted(exchange.sent for exchange in exchanges)
    by_answer = sorted(exchanges, key=lambda exchange: exchange.answered)
    answered = [exchange.answered for exchange in by_answer]
    broken = 0
    for refusal in (exchange for exchange in exchanges if exchange.refused):
        earlier = bisect_left(answered, refusal.sent)
        if not earlier:
            continue
        latest = by_answer[earlier - 1]
        between = bisect_right(sent, refusal.answered) - bisect_left(answered, latest.sent) - 2
        room = {promise.name: promise.remaining - between for promise in latest.promises}
        spent = [promise.name for promise in refusal.promises if promise.remaining == 0]
        broken += bool(spent) and all(room.get(name, 0) > 0 for name in spent)
    return broken


def _whole(headers: Message, name: str) -> int | None:
    found = re.fullmatch(rf"({_NUMBER})(\.\d+)?", str(headers.get(name, "")).strip())
    return int(found[1]) if found else None


def _items(headers: Message, name: str) -> dict[str, dict[str, int]]:
    """The named items of a structured list (RFC 9651), with their whole-number parameters."""
    text = ",".join(map(str, headers.get_all(name, [])))
    return {
        item: {key: int(value) for key, value in re.findall(rf";\s*(\w+)=({_NUMBER})", parameters)}
        for item, parameters in re.findall(r'"([ !#-~]+)"([^,]*)', text)
    }
