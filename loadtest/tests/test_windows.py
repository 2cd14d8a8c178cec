"""The busiest window, against brute force."""

import random
import unittest

from harness.windows import busiest


class BusiestWindow(unittest.TestCase):
    def test_a_request_exactly_one_window_later_is_in_the_next(self) -> None:
        self.assertEqual(busiest([(0, 0), (999, 999), (1000, 1000)], 1000), 2)

    def test_a_slow_answer_is_not_counted_with_later_requests(self) -> None:
        self.assertEqual(busiest([(0, 500), (1000, 1001)], 1000), 1)

    def test_agrees_with_trying_every_interval(self) -> None:
        seeded = random.Random(1)
        for _ in range(200):
            starts = [seeded.randrange(40) for _ in range(seeded.randrange(30))]
            spans = [(start, start + seeded.randrange(15)) for start in starts]
            most = max(sum(t <= a and b < t + 10 for a, b in spans) for t in range(40))
            self.assertEqual(busiest(spans, 10), most, spans)
