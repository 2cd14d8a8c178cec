"""Reading rate-limit headers, and telling a broken promise from a race."""

import unittest
from email import message_from_string

from harness.promises import Exchange, Promise, broken_remaining, read_promises


def answer(sent: float, answered: float, status: int, remaining: int, name: str = "a") -> Exchange:
    return Exchange(sent, answered, status, [Promise(name, 10, remaining)])


class Promises(unittest.TestCase):
    def test_both_header_styles_are_read_and_nonsense_is_passed_over(self) -> None:
        headers = message_from_string(
            "x-ratelimit-limit: 20\nx-ratelimit-remaining: 3.5\n"
            "X-Quota-Limit: lots\nX-Quota-Remaining: 1\n"
            'RateLimit-Policy: "rate";q=20;w=1, "monthly";q=500\n'
            'RateLimit: "rate";r=3;t=1\nRateLimit: "monthly";r=12, "stray";r=1\n'
        )
        self.assertEqual(
            read_promises(headers),
            [
                Promise("X-RateLimit 20", 20, 3),
                Promise("rate", 20, 3, 1),
                Promise("monthly", 500, 12),
            ],
        )

    def test_a_refusal_while_some_remained_is_a_broken_promise(self) -> None:
        self.assertEqual(broken_remaining([answer(0, 1, 200, 1), answer(2, 3, 429, 0)]), 1)

    def test_a_request_in_flight_may_have_spent_what_remained(self) -> None:
        racing = [answer(0, 1, 200, 1), answer(0.5, 4, 200, 0), answer(2, 3, 429, 0)]
        self.assertEqual(broken_remaining(racing), 0)

    def test_a_refusal_by_another_limit_breaks_no_promise(self) -> None:
        self.assertEqual(broken_remaining([answer(0, 1, 200, 5), answer(2, 3, 429, 0, "b")]), 0)
