"""A shop's test of three checkouts, in which only purchases are sent."""

from tests.support import events as e
from tests.support.trials import Trial

RATES = {"current": 0.05, "one page": 0.13, "express": 0.08}
DESIGN = {
    "name": "checkout",
    "treatments": list(RATES),
    "outcome": {"label": "conversion", "deadline": 0, "missing": 0},
    "covariates": {"device": {"levels": ["mobile", "desktop"]}},
}


class Shop(Trial):
    """`rate(treatment, device)` gives the chance of a purchase."""

    def __init__(self, rate=lambda treatment, device: RATES[treatment], seed=0, **changes):
        super().__init__(None, seed, **DESIGN | changes)
        self._rate = rate

    def enrol(self, covariates, allowed=None):
        subject, device = f"s{len(self.rows)}", self.rng.choice(["mobile", "desktop"])
        [given] = self.send(e.arrival(subject, device=device))
        self.rows.append(given)
        if self.rng.random() < self._rate(given["treatment"], device):
            self.send(e.outcome(subject, 1))
