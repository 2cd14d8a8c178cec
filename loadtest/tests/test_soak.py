"""What fails a soak."""

import unittest

from harness.modes.soak import judge

GOOD = {
    "requests": 1000.0,
    "failed": 0,
    "origin_count": 1000,
    "usage": 1000,
    "slow": 9,
    "streams": 9,
    "crashes": 9,
    "dropped_lines": 9,
    "replacements": 2,
    "reconnects": 128,
    "early_mib": 30,
    "late_mib": 31,
}


class Judgement(unittest.TestCase):
    def test_a_clean_run_passes(self) -> None:
        self.assertEqual(judge(GOOD), [])

    def test_each_fault_fails_it(self) -> None:
        faults: list[dict[str, float]] = [
            {"failed": 1, "requests": 1001},
            {"usage": 999},
            {"usage": 1001, "origin_count": 1001},
            {"reconnects": 129},
            {"streams": 0},
            {"late_mib": 35},
        ]
        for fault in faults:
            self.assertEqual(len(judge(GOOD | fault)), 1, fault)
